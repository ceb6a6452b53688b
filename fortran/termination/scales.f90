!> The units in which the verdict measures, from the points and values seen, and its result.
module nonsmooth_yardstick
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   implicit none
   private
   public :: yardstick, error_measure, slope_measure, radius_measure
   public :: radius_limit

   integer, parameter :: error_measure = 1, slope_measure = 2, radius_measure = 3

   !> Each is a change in f: slopes times lengths, summed over the variables.
   type :: sensitivities
      real(wp) :: widest  !! the largest slopes, and the best point's own size
      real(wp) :: local  !! its slopes and its size
      real(wp) :: travelled  !! its slopes, and its size or its distance from the start
      integer :: travel_ends  !! the evaluation from which the best point counts as at rest
   end type sensitivities

   type :: yardstick
      type(sensitivities), pointer :: s => null()
      real(wp), pointer, contiguous :: largest_slopes(:) => null()  !! of each variable, so far
      integer, pointer :: nonconvex => null()  !! 1 once a cut has been seen to lie above f
      real(wp), pointer :: f_scale => null()
      real(wp), pointer, contiguous :: limits(:) => null()

      ! The last test: each of the three measures must be within its limit.
      real(wp), pointer, contiguous :: x_scale(:) => null()
      real(wp), pointer, contiguous :: residual(:) => null()  !! the Lagrangian's subgradient
      real(wp), pointer, contiguous :: measures(:) => null()
   contains
      procedure, non_overridable :: lay_out, note_subgradient, note_move, note_slopes_at_best
      procedure, non_overridable :: choose_f_scale, choose_x_scale
   end type yardstick

contains

   !> Cuts from the two sides of a curved kink cancel a slope that grows with their distance.
   pure real(wp) function radius_limit(tol, nonconvex)
      real(wp), intent(in) :: tol
      logical, intent(in) :: nonconvex

      radius_limit = 10*sqrt(tol)
      if (nonconvex) radius_limit = min(sqrt(tol), max(1.0e-4_wp, 100*tol))
   end function radius_limit

   subroutine lay_out(self, memory, n)
      class(yardstick), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%largest_slopes, n, "largest_slopes")
      call memory%take(self%x_scale, n, "x_scale")
      call memory%take(self%residual, n, "residual")
      call memory%take(self%nonconvex, "nonconvex")
      call memory%take(self%f_scale, "f_scale")
      call memory%take(self%measures, 3, "measures")
      call memory%take(self%limits, 3, "limits")
   end subroutine lay_out

   subroutine note_subgradient(self, g, best_x)
      class(yardstick), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:), best_x(:)

      call raise(self%largest_slopes, g, best_x, self%s%widest)
   end subroutine note_subgradient

   pure subroutine raise(slopes, g, x, total)
      real(wp), contiguous, intent(inout) :: slopes(:)
      real(wp), contiguous, intent(in) :: g(:), x(:)
      real(wp), intent(out) :: total
      real(wp) :: partial
      integer :: i

      partial = 0
      !$omp simd reduction(+:partial)
      do i = 1, size(g)
         slopes(i) = max(slopes(i), abs(g(i)))
         partial = partial + slopes(i)*abs(x(i))
      end do
      total = partial
   end subroutine raise

   !> The best point is about to move to x. A long move that changes the leading digits of f shows
   !! that the run is still on its way.
   subroutine note_move(self, x, f, best_x, best_f, first_x, evaluation)
      class(yardstick), intent(inout) :: self
      real(wp), contiguous, intent(in) :: x(:), best_x(:), first_x(:)
      real(wp), intent(in) :: f, best_f
      integer, intent(in) :: evaluation
      real(wp), parameter :: telling = 1.0e-3_wp
      integer, parameter :: rest = 10  !! evaluations

      if (abs(best_f - f) <= telling*abs(f)) return
      if (any(abs(x - best_x) > telling*max(abs(x), abs(x - first_x)))) then
         self%s%travel_ends = evaluation + rest
      end if
   end subroutine note_move

   subroutine note_slopes_at_best(self, g, x, first_x)
      class(yardstick), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:), x(:), first_x(:)
      real(wp) :: local, travelled
      integer :: i

      local = 0
      travelled = 0
      !$omp simd reduction(+:local, travelled)
      do i = 1, size(g)
         local = local + abs(g(i)*x(i))
         travelled = travelled + abs(g(i))*max(abs(x(i)), abs(x(i) - first_x(i)))
      end do
      self%s%local = local
      self%s%travelled = travelled
   end subroutine note_slopes_at_best

   !> The unit of f is its size, but no more than its variation, so that an added constant loosens
   !! nothing; and a hundredth of its fall, for a minimum of 0. After a start at which f is
   !! enormous that hundredth is too, so on the way down the slopes at hand limit it.
   subroutine choose_f_scale(self, first_f, best_f, tol, evaluation)
      class(yardstick), intent(inout) :: self
      real(wp), intent(in) :: first_f, best_f, tol
      integer, intent(in) :: evaluation
      real(wp), parameter :: least_share = 1.0e-10_wp, slope_allowance = 1.0e3_wp
      real(wp) :: fall, floor

      fall = abs(first_f - best_f)
      floor = fall/100
      if (evaluation < self%s%travel_ends) then
         floor = min(floor, slope_allowance*self%s%travelled + least_share*fall)
      end if
      self%f_scale = min(abs(best_f), max(fall, self%s%widest)) + floor
      if (self%f_scale == 0) self%f_scale = self%s%widest/100
      self%f_scale = max(self%f_scale, 16*eps*(abs(best_f) + self%s%local)/tol, sqrt(tiny(eps)))
      self%limits(error_measure) = tol*self%f_scale
      self%limits(slope_measure) = sqrt(tol)*self%f_scale/3
      self%limits(radius_measure) = radius_limit(tol, self%nonconvex /= 0)
   end subroutine choose_f_scale

   !> A variable's unit is its size or the way it has come, and at least the move that changes f by
   !! its share of f's unit. One that has hardly been tried may answer for all of that unit.
   subroutine choose_x_scale(self, first_x, best_x, reach)
      class(yardstick), intent(inout) :: self
      real(wp), contiguous, intent(in) :: first_x(:), best_x(:), reach(:)
      real(wp), parameter :: hardly = 1.0e-6_wp
      real(wp) :: unit, share
      integer :: i

      do i = 1, size(best_x)
         unit = max(abs(best_x(i)), abs(best_x(i) - first_x(i)))
         if (self%largest_slopes(i) > 0) then
            share = self%f_scale/(size(best_x)*self%largest_slopes(i))
            unit = max(unit, merge(size(best_x)*share, share, reach(i) < hardly*share))
         end if
         self%x_scale(i) = merge(min(unit, sqrt(huge(unit))), 1.0_wp, unit > 0)
      end do
   end subroutine choose_x_scale

end module nonsmooth_yardstick
