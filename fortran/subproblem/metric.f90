!> The metric of a subproblem: a positive definite B, used only through H = inverse(B).
module nonsmooth_metric
   use nonsmooth_kinds, only: wp
   use nonsmooth_blocked_inverse, only: blocked_inverse
   use nonsmooth_kernels, only: multiply, multiply_transposed, solve_with_factors
   implicit none
   private
   public :: metric, unit_metric, diagonal_metric, factored_metric, inverse_metric, root_metric
   public :: blocked_metric

   integer, parameter :: unit_metric = 0  !! H0 = I
   integer, parameter :: diagonal_metric = 1  !! `diagonal` is that of H0 (not of B)
   integer, parameter :: factored_metric = 2  !! `matrix` holds the factors L D L' of inverse(H0)
   integer, parameter :: inverse_metric = 3  !! `matrix` is H0, with both triangles
   integer, parameter :: root_metric = 4  !! H0 = `matrix` times its transpose
   integer, parameter :: blocked_metric = 5  !! H0 is `blocked`

   !> H = scale*H0. The QP works with H0, so a new scale costs it nothing.
   type :: metric
      integer :: form = unit_metric
      real(wp) :: scale = 1
      real(wp), pointer, contiguous :: diagonal(:) => null(), matrix(:, :) => null()
      type(blocked_inverse) :: blocked
   contains
      procedure :: apply_unscaled
   end type metric

contains

   !> image = H0 v.
   pure subroutine apply_unscaled(self, v, image, work)
      class(metric), intent(in) :: self
      real(wp), contiguous, intent(in) :: v(:)
      real(wp), contiguous, intent(out) :: image(:), work(:)

      select case (self%form)
      case (diagonal_metric)
         image = self%diagonal*v
      case (factored_metric)
         call solve_with_factors(self%matrix, v, image)
      case (inverse_metric)
         call multiply(self%matrix, v, image)
      case (root_metric)
         call multiply_transposed(self%matrix, v, work)
         call multiply(self%matrix, work, image)
      case (blocked_metric)
         call self%blocked%apply(v, image)
      case default
         image = v
      end select
   end subroutine apply_unscaled

end module nonsmooth_metric
