!> Of many rows, the few that an exact method must see.
!!
!! Smoothing improves a rough fit. The rows nearest to it form a working set, and the others are
!! taken to keep their signs, as in Portnoy and Koenker's method. The set grows until they do.
module nonsmooth_regression_screen
   use nonsmooth_kinds, only: wp
   use nonsmooth_regression_constants, only: pivot_rounding, residual_rounding, sample_rows, &
                                             spare_rows, tie_rounding, working_rows
   use nonsmooth_regression_problem, only: regression_problem, shift_of_row
   use nonsmooth_regression_smoothing, only: approach
   use nonsmooth_selection, only: indices_of, kth_smallest
   implicit none
   private
   public :: row_screen, sample_size, working_size

   type :: row_screen
      real(wp), allocatable :: r(:)  !! the residuals at the caller's point
      !> The residual, as perturbed, where the working set was chosen; 0 within the set.
      real(wp), allocatable :: assumed(:)
      real(wp), allocatable :: work(:)
   contains
      procedure, non_overridable :: small_distance, choose, add_crossed, add_along_ray
   end type row_screen

contains

   !> Rows in the first working set. An exact method takes some 4n steps, each a pass over them.
   !! With up to twice as many in all, it is not worth choosing.
   pure integer function working_size(m, n)
      integer, intent(in) :: m, n

      working_size = max(working_rows*min(n, m/working_rows) + spare_rows, m/16/n)
   end function working_size

   !> Rows in the sample for a rough fit.
   pure integer function sample_size(m, n)
      integer, intent(in) :: m, n

      sample_size = max(sample_rows*n + spare_rows, m/16/n)
   end function sample_size

   !> The distance of a near row, ties apart, from a point whose largest element has this size.
   real(wp) function small_distance(self, problem, largest) result(distance)
      class(row_screen), intent(in) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: largest
      real(wp), parameter :: near = 0.1_wp

      distance = problem%distance_within(self%r, near, tie_rounding*largest)
      if (distance == 0) distance = largest
      if (distance == 0) distance = 1
   end function small_distance

   !> Improve x, whose residuals are in `self%r`, and list the first working set.
   subroutine choose(self, problem, error, perturbation, x, rows)
      class(row_screen), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: error  !! the share of rows on the wrong side; with 0, x stays
      real(wp), intent(in) :: perturbation
      real(wp), contiguous, intent(inout) :: x(:)
      integer, allocatable, intent(out) :: rows(:)
      real(wp) :: share, band
      integer :: i, working

      if (.not. allocated(self%assumed)) allocate (self%assumed, self%work, mold=self%r)
      associate (lengths => problem%lengths, assumed => self%assumed)
         assumed = self%r
         do i = 1, merge(size(assumed), 0, perturbation > 0)
            assumed(i) = assumed(i) + perturbation*shift_of_row(i, lengths(i))
         end do
         working = working_size(problem%data%m, problem%data%n)
         share = min(real(working, wp)/count(lengths > 0), 1.0_wp)
         if (error > 0) then
            band = problem%distance_within(assumed, min(max(2*error, share), 0.5_wp))
            call approach(problem, band, working/2, x, assumed, self%work)
         end if
         band = problem%distance_within(assumed, share)
         rows = indices_of(lengths > 0 .and. abs(assumed) <= band*lengths)
         where (lengths == 0) assumed = 0
         assumed(rows) = 0
      end associate
   end subroutine choose

   !> The rows that must join a set of `held` rows, since others have changed their signs in
   !! `self%r`. None if they have not.
   subroutine add_crossed(self, problem, sizes, held, rows)
      class(row_screen), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: sizes(:)  !! of the variables, whose rounding changes no sign
      integer, intent(in) :: held
      integer, allocatable, intent(out) :: rows(:)

      associate (assumed => self%assumed, r => self%r, terms => self%work)
         rows = indices_of(assumed /= 0 .and. sign(1.0_wp, assumed)*r < 0)
         if (size(rows) == 0) return
         call problem%data%sizes_times(problem%units*sizes, terms)
         rows = rows(indices_of(abs(r(rows)) > residual_rounding*terms(rows)))
         if (size(rows) == 0) return
         call add_first(self, problem, assumed(rows)/(assumed(rows) - r(rows)), held, rows)
      end associate
   end subroutine add_crossed

   !> The same where the set's own sum falls without end along a ray.
   subroutine add_along_ray(self, problem, ray, held, rows)
      class(row_screen), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: ray(:)
      integer, intent(in) :: held
      integer, allocatable, intent(out) :: rows(:)

      associate (assumed => self%assumed, rates => self%work)
         call problem%data%times(problem%units*ray, rates)
         rows = indices_of(assumed /= 0 .and. sign(1.0_wp, assumed)*rates &
                           > pivot_rounding*maxval(abs(ray))*problem%lengths)
         call add_first(self, problem, assumed(rows)/rates(rows), held, rows)
      end associate
   end subroutine add_along_ray

   !> Keep the rows that are crossed first, and add the next nearest ones.
   subroutine add_first(self, problem, crossings, held, rows)
      type(row_screen), intent(inout) :: self
      type(regression_problem), intent(in) :: problem
      real(wp), intent(in) :: crossings(:)
      integer, intent(in) :: held
      integer, allocatable, intent(inout) :: rows(:)
      integer, allocatable :: outside(:)

      if (size(rows) > 0) rows = rows(indices_of(crossings <= kth_smallest(crossings, held/2)))
      self%assumed(rows) = 0
      allocate (outside, source=indices_of(self%assumed /= 0))
      if (size(outside) == 0) return
      associate (distances => abs(self%assumed(outside))/problem%lengths(outside))
         rows = [rows, outside(indices_of(distances <= kth_smallest(distances, held/4)))]
      end associate
      self%assumed(rows) = 0
   end subroutine add_first

end module nonsmooth_regression_screen
