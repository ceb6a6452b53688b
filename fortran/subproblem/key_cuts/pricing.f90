!> The rows that a direction violates, in a heap with the farthest on top.
module nonsmooth_key_pricing
   use nonsmooth_kinds, only: wp
   use nonsmooth_key_working_set, only: working_set
   use nonsmooth_sum_problem, only: no_owner, sum_problem
   implicit none
   private
   public :: candidate, candidates

   type :: candidate
      integer :: item = 0
      real(wp) :: sign = 1
      real(wp) :: violation = 0
      real(wp) :: distance = 0  !! the violation over the length of the normal
   end type candidate

   type :: candidates
      integer :: count = 0
      type(candidate), allocatable :: heap(:)
      real(wp) :: excess = 0  !! of the model over the keys
      real(wp) :: decrease = 0  !! that the keys predict
      logical :: any_constraint = .false.
      real(wp), allocatable :: row_values(:), row_lengths(:), roots(:)
      real(wp), allocatable :: heights(:)  !! of the cuts, at the end of the direction
      integer, allocatable :: highest(:)  !! for each term
   contains
      procedure, non_overridable :: begin, draw_up, take_farthest
   end type candidates

contains

   subroutine begin(self, problem)
      class(candidates), intent(out) :: self
      type(sum_problem), intent(in) :: problem
      integer :: j

      associate (region => problem%region)
         allocate (self%heap(problem%cuts + region%rows + size(problem%x)))
         allocate (self%heights(problem%cuts), self%highest(problem%terms))
         allocate (self%row_values(region%rows), self%row_lengths(region%rows))
         call region%evaluate_rows(problem%x, self%row_values)
         self%roots = sqrt(problem%units)
         do j = 1, region%rows
            self%row_lengths(j) = region%row_terms(j, self%roots)
         end do
      end associate
   end subroutine begin

   !> Of each term's cuts only the highest is listed.
   subroutine draw_up(self, problem, set, d, barred)
      class(candidates), intent(inout) :: self
      type(sum_problem), intent(in) :: problem
      type(working_set), intent(inout) :: set
      real(wp), contiguous, intent(in) :: d(:)
      logical, intent(in) :: barred(:)  !! for each item
      integer :: i, j, length

      self%count = 0
      self%highest = set%keys
      do j = 1, problem%cuts
         self%heights(j) = problem%slopes%times(j, d) - problem%errors(j)
      end do
      do j = 1, problem%cuts
         if (set%holds(j) .or. barred(j)) cycle
         i = problem%owners(j)
         if (i /= no_owner) then
            if (self%heights(j) > self%heights(self%highest(i))) self%highest(i) = j
         else if (self%heights(j) > 0) then
            call list(self, j, 1.0_wp, self%heights(j), problem%slopes%terms(j, self%roots))
         end if
      end do
      call list_region(self, problem, set, d, barred)
      self%any_constraint = self%count > 0

      self%excess = 0
      self%decrease = 0
      do i = 1, problem%terms
         if (set%keys(i) == 0) cycle
         associate (top => self%highest(i), key => set%keys(i), room => set%room)
            self%decrease = self%decrease - self%heights(key)
            if (top == key) cycle
            self%excess = self%excess + (self%heights(top) - self%heights(key))
            call problem%slopes%difference(top, key, room, length)
            call list(self, top, 1.0_wp, self%heights(top) - self%heights(key), &
                      length_of(room%columns(:length), room%entries(:length), problem%units))
         end associate
      end do
      do j = self%count/2, 1, -1
         call sink(self, j)
      end do
   end subroutine draw_up

   pure real(wp) function length_of(columns, entries, units) result(length)
      integer, intent(in) :: columns(:)
      real(wp), intent(in) :: entries(:), units(:)
      integer :: i

      length = 0
      do i = 1, size(columns)
         length = length + entries(i)**2*units(columns(i))
      end do
      length = sqrt(length)
   end function length_of

   subroutine list_region(self, problem, set, d, barred)
      type(candidates), intent(inout) :: self
      type(sum_problem), intent(in) :: problem
      type(working_set), intent(in) :: set
      real(wp), contiguous, intent(in) :: d(:)
      logical, intent(in) :: barred(:)
      real(wp) :: change, above, below
      integer :: j, item

      associate (region => problem%region)
         do j = 1, region%rows
            item = problem%cuts + j
            if (set%holds(item) .or. barred(item)) cycle
            change = region%row_product(j, d)
            above = change - (region%row_upper(j) - self%row_values(j))
            below = (region%row_lower(j) - self%row_values(j)) - change
            if (above > 0) call list(self, item, 1.0_wp, above, self%row_lengths(j))
            if (below > 0) call list(self, item, -1.0_wp, below, self%row_lengths(j))
         end do
         do j = 1, merge(size(d), 0, region%bounded)
            item = problem%cuts + region%rows + j
            if (set%holds(item) .or. barred(item)) cycle
            above = d(j) - (region%upper(j) - problem%x(j))
            below = (region%lower(j) - problem%x(j)) - d(j)
            if (above > 0) call list(self, item, 1.0_wp, above, self%roots(j))
            if (below > 0) call list(self, item, -1.0_wp, below, self%roots(j))
         end do
      end associate
   end subroutine list_region

   pure subroutine list(self, item, sign, violation, length)
      type(candidates), intent(inout) :: self
      integer, intent(in) :: item
      real(wp), intent(in) :: sign, violation, length

      self%count = self%count + 1
      self%heap(self%count) = candidate(item, sign, violation, huge(length))
      if (length > 0) self%heap(self%count)%distance = violation/length
   end subroutine list

   type(candidate) function take_farthest(self) result(top)
      class(candidates), intent(inout) :: self

      top = self%heap(1)
      self%heap(1) = self%heap(self%count)
      self%count = self%count - 1
      call sink(self, 1)
   end function take_farthest

   pure subroutine sink(self, from)
      type(candidates), intent(inout) :: self
      integer, intent(in) :: from
      type(candidate) :: sinking
      integer :: place, child

      sinking = self%heap(from)
      place = from
      do while (2*place <= self%count)
         child = 2*place
         if (child < self%count) then
            if (self%heap(child + 1)%distance > self%heap(child)%distance) child = child + 1
         end if
         if (.not. self%heap(child)%distance > sinking%distance) exit
         self%heap(place) = self%heap(child)
         place = child
      end do
      self%heap(place) = sinking
   end subroutine sink

end module nonsmooth_key_pricing
