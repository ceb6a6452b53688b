!> Dilations along all the axes at once, for kinks that follow them, as those of an L1 penalty do.
!!
!! A secant dilates the metric in one plane, so n kinks take n steps. But each change of
!! subgradient also shows how much every variable adds to its length in the metric. Shortening the
!! variables that add the most is steepest descent on that length, at a fixed volume. CMA-ES
!! learns a diagonal beside its full matrix in a like way.
!!
!! It would turn any other kinks, and so undo what the metric has learned of them. So it is done
!! only while f behaves like a sum of convex functions of one variable each: between two trials,
!! every slope then changes in the direction in which its own variable has moved.
module nonsmooth_metric_axes
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_metric_size_constants, only: axis_rate, most_discord, survey_steps
   implicit none
   private
   public :: axis_survey

   type :: survey_scalars
      integer :: changes  !! since the survey began
      integer :: former  !! the slot of the trial before
      real(wp) :: discord  !! summed over those
   end type survey_scalars

   type :: axis_survey
      real(wp) :: weight = 0  !! 0: there is no survey
      type(survey_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: shares(:) => null()  !! of each variable in those lengths
      !> What nonlinear constraints add to the change of slope since the former trial.
      real(wp), pointer, contiguous :: turn(:) => null()
   contains
      procedure, non_overridable :: lay_out, note, conclude
   end type axis_survey

contains

   subroutine lay_out(self, memory, n, weight)
      class(axis_survey), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n
      real(wp), intent(in) :: weight

      self%weight = weight
      if (weight == 0) return
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%shares, n)
      call memory%take(self%turn, n)
   end subroutine lay_out

   !> Take in the newest cut. There must be a survey.
   subroutine note(self, cuts, change, image, square)
      class(axis_survey), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: change(:), image(:)  !! H0 change
      real(wp), intent(in) :: square  !! their product

      associate (i => cuts%newest, j => self%s%former)
         if (j /= 0 .and. j /= i) then
            self%s%changes = self%s%changes + 1
            self%s%discord = self%s%discord + discord(cuts%points(:, i), cuts%points(:, j), &
                                                      cuts%subgradients(:, i), &
                                                      cuts%subgradients(:, j), self%turn)
            call add_shares(1/square, change, image, self%shares)
         end if
         j = i
      end associate
   end subroutine note

   pure subroutine add_shares(per_square, change, image, shares)
      real(wp), intent(in) :: per_square
      real(wp), contiguous, intent(in) :: change(:), image(:)
      real(wp), contiguous, intent(inout) :: shares(:)
      integer :: i

      !$omp simd
      do i = 1, size(shares)
         shares(i) = shares(i) + per_square*change(i)*image(i)
      end do
   end subroutine add_shares

   !> 0 if all the terms of (g - h + turn)'(x - y) are positive, and 1 if they cancel. Few terms
   !! may agree by chance, so a quarter of one counts as wrong in any case.
   pure real(wp) function discord(x, y, g, h, turn)
      real(wp), contiguous, intent(in) :: x(:), y(:), g(:), h(:), turn(:)
      real(wp) :: term, total, sizes, squares
      integer :: i

      total = 0
      sizes = 0
      squares = 0
      !$omp simd private(term) reduction(+:total, sizes, squares)
      do i = 1, size(x)
         term = (g(i) - h(i) + turn(i))*(x(i) - y(i))
         total = total + term
         sizes = sizes + abs(term)
         squares = squares + term**2
      end do
      discord = 1
      if (squares > 0 .and. is_finite(squares)) discord = 1 - total/sizes + squares/sizes/sizes/4
   end function discord

   !> Once a survey is complete: the factors on the variables' lengths, if there are to be any.
   subroutine conclude(self, factors)
      class(axis_survey), intent(inout) :: self
      real(wp), allocatable, intent(out) :: factors(:)
      real(wp), parameter :: most_share = 3  !! over the mean; more counts as this
      real(wp) :: strength, mean

      if (self%weight == 0) return
      if (self%s%changes < survey_steps) return
      strength = self%weight*min(2*(1 - self%s%discord/self%s%changes/most_discord), 1.0_wp)
      mean = sum(self%shares)/max(count(self%shares /= 0), 1)
      if (strength > 0 .and. mean > 0 .and. is_finite(mean)) then
         allocate (factors(size(self%shares)), source=1.0_wp)
         where (self%shares /= 0)
            factors = exp(strength*axis_rate*(1 - min(abs(self%shares)/mean, most_share)))
         end where
      end if
      self%s = survey_scalars(0, self%s%former, 0)
      self%shares = 0
   end subroutine conclude

end module nonsmooth_metric_axes
