!> The steps of the dual active-set method for a sum. All keep the weights feasible.
module nonsmooth_key_steps
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: add_scaled, dot, solve_lower, solve_lower_transposed
   use nonsmooth_key_working_set, only: working_row, working_set
   use nonsmooth_sum_problem, only: no_owner, sum_problem
   implicit none
   private
   public :: step_space, form_direction, settle, bring_in

   !> A normal lies in the span of the others if less than this share is left of the squares that
   !! cancel. That also bounds the factor's condition.
   real(wp), parameter :: least_remainder = 1.0e-14_wp

   type :: step_space
      real(wp), allocatable :: coordinates(:)
      real(wp), allocatable :: rates(:)  !! at which the rows' weights change
      real(wp), allocatable :: key_rates(:)  !! 0 between the steps
   end type step_space

   !> What loses its weight first: a row, or else the key of a term, or nothing.
   type :: blocker
      real(wp) :: step = huge(1.0_wp)
      integer :: row = 0, term = no_owner
   end type blocker

contains

   !> d = -H aggregate, from the weights.
   subroutine form_direction(set, problem, d)
      type(working_set), intent(inout) :: set
      type(sum_problem), intent(in) :: problem
      real(wp), contiguous, intent(out) :: d(:)
      integer :: i

      set%spread = 0
      do i = 1, problem%terms
         if (set%keys(i) > 0) call problem%slopes%add_to(set%keys(i), 1.0_wp, set%spread)
      end do
      do i = 1, set%size
         call set%normals(i)%add_to(set%rows(i)%weight, set%spread)
      end do
      call set%apply_metric(problem)
      d = -set%image
   end subroutine form_direction

   !> Move the weights until d lies on all working rows, and drop those that block the way. It
   !! corrects d itself: near a minimum the aggregate is a small difference of long slopes, and the
   !! weights cannot carry its digits.
   subroutine settle(set, problem, space, d, dropped)
      type(working_set), intent(inout) :: set
      type(sum_problem), intent(in) :: problem
      type(step_space), intent(inout) :: space
      real(wp), contiguous, intent(inout) :: d(:)
      logical, intent(out) :: dropped
      type(blocker) :: first
      real(wp) :: step
      integer :: r, rows

      rows = set%size
      do r = 1, rows
         space%coordinates(r) = set%normals(r)%times(d) - set%rows(r)%limit
      end do
      if (rows > 0) call solve_lower(set%factor, space%coordinates(:rows), unit=.false.)
      do while (set%size > 0)
         associate (k => set%size)
            space%rates(:k) = space%coordinates(:k)
            call solve_lower_transposed(set%factor, space%rates(:k), .false.)
            call move_weights(set, space, no_owner, 1.0_wp, 0.0_wp, first)
            step = min(first%step, 1.0_wp)
            set%spread = 0
            call set%add_normals(space%rates)
            call set%apply_metric(problem)
            call add_scaled(-step, set%image, d)
            if (step == 1) exit
            space%coordinates(:k) = (1 - step)*space%coordinates(:k)
         end associate
         if (first%row > 0) then
            call set%remove(first%row, space%coordinates)
         else
            call set%replace_key(problem, first%term, space%coordinates, .false.)
         end if
      end do
      dropped = set%size < rows
   end subroutine settle

   !> Give weight to a violated row until it holds, and drop those that block the way.
   subroutine bring_in(set, problem, space, row, d, added)
      type(working_set), intent(inout) :: set
      type(sum_problem), intent(in) :: problem
      type(step_space), intent(inout) :: space
      type(working_row), intent(inout) :: row
      real(wp), contiguous, intent(inout) :: d(:)
      logical, intent(out) :: added  !! if not, it contradicts the others, perhaps by rounding
      real(wp), parameter :: least_rate = 1.0e-9_wp  !! smaller parts of a dependence are rounding
      type(blocker) :: first
      real(wp) :: remainder, full, step, weight, square
      logical :: independent
      integer :: term

      term = row%label%term
      weight = 0
      call set%project(problem, row, space%coordinates)
      square = row%label%square
      do  ! each pass but the last drops a row
         call split_normal(set, problem, space, row, remainder)
         independent = set%size < size(d) .and. remainder > least_remainder*(square &
                       + sum(space%rates(:set%size)**2*set%rows(:set%size)%square))
         full = huge(full)
         if (independent) full = max(row%normal%times(d) - row%label%limit, 0.0_wp)/remainder
         call move_weights(set, space, term, full, &
                           merge(0.0_wp, least_rate**2*square, independent), first)
         step = min(first%step, full)
         added = step < huge(step)
         if (.not. added) exit
         weight = weight + step
         if (independent) call add_scaled(-step, set%image, d)
         if (step == full) then
            row%label%weight = weight
            row%label%square = square
            call set%append(row, space%coordinates, sqrt(remainder))
            return
         else if (first%row > 0) then
            call set%remove(first%row, space%coordinates)
         else if (first%term /= term) then
            call set%replace_key(problem, first%term, space%coordinates, .false.)
         else if (any(set%rows(:set%size)%term == term)) then
            call set%replace_key(problem, term, space%coordinates, .true.)
            call set%describe(problem, (row%label%item), 1.0_wp, row)
         else
            set%holds(set%keys(term)) = .false.
            set%holds(row%label%item) = .true.
            set%keys(term) = row%label%item
            set%key_weights(term) = 1
            return
         end if
      end do
      if (weight == 0) return
      if (term /= no_owner) set%key_weights(term) = set%key_weights(term) + weight
      call form_direction(set, problem, d)
   end subroutine bring_in

   !> The normal plus the working normals times `rates` is orthogonal to them. That part's square
   !! is `remainder`, and H times it is left in set%image.
   subroutine split_normal(set, problem, space, row, remainder)
      type(working_set), intent(inout) :: set
      type(sum_problem), intent(in) :: problem
      type(step_space), intent(inout) :: space
      type(working_row), intent(in) :: row
      real(wp), intent(out) :: remainder

      space%rates(:set%size) = -space%coordinates(:set%size)
      if (set%size > 0) call solve_lower_transposed(set%factor, space%rates(:set%size), .false.)
      remainder = 0
      if (set%size == size(set%spread)) return
      set%spread = 0
      call row%normal%add_to(1.0_wp, set%spread)
      call set%add_normals(space%rates)
      call set%apply_metric(problem)
      remainder = dot(set%spread, set%image)
   end subroutine split_normal

   !> Move the weights along `rates` by `longest`, or until one is 0. They stay if neither limits.
   subroutine move_weights(set, space, entering, longest, noise, first)
      type(working_set), intent(inout) :: set
      type(step_space), intent(inout) :: space
      integer, intent(in) :: entering  !! the term whose key pays for the entering row
      real(wp), intent(in) :: longest
      real(wp), intent(in) :: noise  !! a rate is 0 if the square of its part is no more
      type(blocker), intent(out) :: first
      real(wp) :: step
      integer :: r

      if (entering /= no_owner) space%key_rates(entering) = -1
      do r = 1, set%size
         associate (row => set%rows(r), rate => space%rates(r))
            if (noise > 0 .and. rate**2*row%square <= noise) rate = 0
            if (row%term /= no_owner) space%key_rates(row%term) = space%key_rates(row%term) - rate
            if (rate >= 0 .or. row%is_equality) cycle
            if (row%weight/(-rate) < first%step) first = blocker(row%weight/(-rate), r, no_owner)
         end associate
      end do
      call try_key(entering)
      do r = 1, set%size
         call try_key(set%rows(r)%term)
      end do

      step = min(first%step, longest)
      if (step == huge(step)) step = 0
      call move_key(entering)
      do r = 1, set%size
         associate (row => set%rows(r))
            row%weight = row%weight + step*space%rates(r)
            if (.not. row%is_equality) row%weight = max(row%weight, 0.0_wp)
            call move_key(row%term)
         end associate
      end do

   contains

      subroutine try_key(term)
         integer, intent(in) :: term

         if (term == no_owner) return
         associate (weight => set%key_weights(term), rate => space%key_rates(term))
            if (.not. rate < 0) return
            if (weight/(-rate) < first%step) first = blocker(weight/(-rate), 0, term)
         end associate
      end subroutine try_key

      subroutine move_key(term)
         integer, intent(in) :: term

         if (term == no_owner) return
         set%key_weights(term) = max(set%key_weights(term) + step*space%key_rates(term), 0.0_wp)
         space%key_rates(term) = 0
      end subroutine move_key

   end subroutine move_weights

end module nonsmooth_key_steps
