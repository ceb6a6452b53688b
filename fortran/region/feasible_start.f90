!> The feasible start of the classic routines: gradient projection on the sum of the violations.
!!
!! It stops at the first feasible point that it meets, in general not the nearest one. The published
!! runs begin there. Items are numbered as in IAA: j for constraint j, -i for variable i.
module nonsmooth_feasible_start
   use nonsmooth_kinds, only: wp
   use nonsmooth_cholesky, only: append_row, remove_row
   use nonsmooth_kernels, only: add_product, dot, multiply_transposed, solve_lower, &
                                solve_lower_transposed
   use nonsmooth_polyhedron, only: is_limit, polyhedron
   implicit none
   private
   public :: find_feasible_start, start_report

   type :: start_report
      logical :: feasible = .true.
      integer :: additions = 0, removals = 0, moves = 0
      !> The final working set, in order of entry, and each member's side: +1 lower, -1 upper.
      !! Not allocated without general constraints.
      integer, allocatable :: items(:), signs(:)
   end type start_report

   ! The state of an item.
   integer, parameter :: free = 0, held = 1, refused = 2, too_low = 3, too_high = 4

   type :: search
      integer :: size = 0
      real(wp) :: eps7 = 0, eps9 = 0
      real(wp), allocatable :: lower(:), upper(:), values(:)  !! by item, from -n to rows
      integer, allocatable :: states(:), items(:), signs(:)
      real(wp), allocatable :: normals(:, :), factor(:, :)  !! of the working set, signed
   end type search

contains

   subroutine find_feasible_start(region, x, eps7, eps9, report)
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, intent(inout) :: x(:)
      real(wp), intent(in) :: eps7  !! for dependence and for vanishing gradients
      real(wp), intent(in) :: eps9  !! a value is on a limit t within eps9*max(1, |t|)
      type(start_report), intent(out) :: report
      type(search) :: s
      real(wp), allocatable :: p(:), multipliers(:)
      integer :: round, n, leaving

      call region%clip(x)
      if (region%rows == 0) return

      n = size(x)
      allocate (p(n), multipliers(n))
      call set_up(s, region, x, eps7, eps9, report)
      do round = 1, 100 + 50*(n + region%rows)
         if (all(s%states < too_low)) exit
         call project_descent(s, region, p, multipliers(:s%size))
         if (maxval(abs(p)) > eps7 .and. s%size < n) then
            call move(s, region, p, x, report)
            cycle
         end if
         leaving = worst_member(s, multipliers(:s%size))
         if (leaving == 0) exit
         call release(s, leaving)
         report%removals = report%removals + 1
      end do
      call region%clip(x)
      report%feasible = all(s%values >= s%lower - margin(s, s%lower) &
                            .and. s%values <= s%upper + margin(s, s%upper))
      report%items = s%items(:s%size)
      report%signs = s%signs(:s%size)
   end subroutine find_feasible_start

   elemental real(wp) function margin(s, limit)
      type(search), intent(in) :: s
      real(wp), intent(in) :: limit

      margin = 0
      if (is_limit(limit)) margin = s%eps9*max(1.0_wp, abs(limit))
   end function margin

   !> The working set starts with the variables on a bound, then the constraints on a limit.
   subroutine set_up(s, region, x, eps7, eps9, report)
      type(search), intent(out) :: s
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, intent(inout) :: x(:)
      real(wp), intent(in) :: eps7, eps9
      type(start_report), intent(inout) :: report
      integer :: i, n, rows, sign

      n = size(x)
      rows = region%rows
      s%eps7 = eps7
      s%eps9 = eps9
      allocate (s%lower(-n:rows), source=-huge(1.0_wp))
      allocate (s%upper(-n:rows), source=huge(1.0_wp))
      allocate (s%values(-n:rows), source=0.0_wp)
      allocate (s%states(-n:rows), source=free)
      allocate (s%items(n), s%signs(n), s%normals(n, n), s%factor(n, n))
      s%lower(1:) = region%row_lower(:rows)
      s%upper(1:) = region%row_upper(:rows)
      if (region%bounded) then
         s%lower(-1:-n:-1) = region%lower
         s%upper(-1:-n:-1) = region%upper
      end if

      s%values(-1:-n:-1) = x
      do i = 1, n
         sign = side_touched(s, -i)
         if (sign == 0) cycle
         x(i) = merge(s%lower(-i), s%upper(-i), sign > 0)
         call admit(s, region, -i, sign)
      end do
      s%values(-1:-n:-1) = x
      call region%evaluate_rows(x, s%values(1:))
      do i = 1, rows
         sign = side_touched(s, i)
         if (sign /= 0) then
            call admit(s, region, i, sign)
            if (s%states(i) == held) report%additions = report%additions + 1
         else if (s%values(i) < s%lower(i)) then
            s%states(i) = too_low
         else if (s%values(i) > s%upper(i)) then
            s%states(i) = too_high
         end if
      end do
   end subroutine set_up

   pure integer function side_touched(s, item) result(sign)
      type(search), intent(in) :: s
      integer, intent(in) :: item

      sign = 0
      if (abs(s%values(item) - s%upper(item)) <= margin(s, s%upper(item))) sign = -1
      if (abs(s%values(item) - s%lower(item)) <= margin(s, s%lower(item))) sign = 1
   end function side_touched

   !> A side joins the working set, unless its normal depends on the members'.
   subroutine admit(s, region, item, sign)
      type(search), intent(inout) :: s
      type(polyhedron), intent(in) :: region
      integer, intent(in) :: item, sign
      real(wp) :: w(s%size), whole, remainder
      integer :: k

      s%states(item) = refused
      k = s%size + 1
      if (k > size(s%items)) return
      if (item > 0) then
         s%normals(:, k) = sign*region%normals(:, item)
      else
         s%normals(:, k) = 0
         s%normals(-item, k) = sign
      end if
      call multiply_transposed(s%normals, s%normals(:, k), w)
      call solve_lower(s%factor, w, unit=.false.)
      whole = dot(s%normals(:, k), s%normals(:, k))
      remainder = whole - dot(w, w)
      if (.not. remainder > s%eps7*whole) return
      call append_row(s%factor, w, sqrt(remainder))
      s%states(item) = held
      s%items(k) = item
      s%signs(k) = sign
      s%size = k
   end subroutine admit

   subroutine release(s, position)
      type(search), intent(inout) :: s
      integer, intent(in) :: position
      real(wp) :: work(s%size)
      integer :: k

      k = s%size
      call remove_row(s%factor, position, work)
      s%states(s%items(position)) = free
      where (s%states == refused) s%states = free
      s%items(position:k - 1) = s%items(position + 1:k)
      s%signs(position:k - 1) = s%signs(position + 1:k)
      s%normals(:, position:k - 1) = s%normals(:, position + 1:k)
      s%size = k - 1
   end subroutine release

   !> The steepest descent h of the violations, split as p - N multipliers with N'p = 0.
   subroutine project_descent(s, region, p, multipliers)
      type(search), intent(in) :: s
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, intent(out) :: p(:), multipliers(:)
      real(wp) :: change(size(multipliers))
      integer :: j, pass

      p = 0
      do j = 1, region%rows
         if (s%states(j) == too_low) p = p + region%normals(:, j)
         if (s%states(j) == too_high) p = p - region%normals(:, j)
      end do
      multipliers = 0
      do pass = 1, 2  ! the second removes what the normal equations left
         call multiply_transposed(s%normals, p, change)
         call solve_lower(s%factor, change, unit=.false.)
         call solve_lower_transposed(s%factor, change, unit=.false.)
         change = -change
         call add_product(s%normals, change, p)
         multipliers = multipliers + change
      end do
   end subroutine project_descent

   !> The position of the inequality with the most negative multiplier, or 0.
   pure integer function worst_member(s, multipliers) result(position)
      type(search), intent(in) :: s
      real(wp), intent(in) :: multipliers(:)
      real(wp) :: worst
      integer :: r

      position = 0
      worst = -s%eps7
      do r = 1, s%size
         if (multipliers(r) < worst .and. s%lower(s%items(r)) /= s%upper(s%items(r))) then
            worst = multipliers(r)
            position = r
         end if
      end do
   end function worst_member

   !> Go along p to the first side that is reached, and hold it. On a tie the last one wins.
   subroutine move(s, region, p, x, report)
      type(search), intent(inout) :: s
      type(polyhedron), intent(in) :: region
      real(wp), contiguous, intent(in) :: p(:)
      real(wp), contiguous, intent(inout) :: x(:)
      type(start_report), intent(inout) :: report
      real(wp) :: slope, limit, step, shortest
      integer :: j, item, sign, reached, reached_sign

      shortest = huge(shortest)
      reached = 0
      reached_sign = 0
      do j = 1, region%rows + size(x)
         item = merge(j, region%rows - j, j <= region%rows)
         if (s%states(item) == held .or. s%states(item) == refused) cycle
         if (item > 0) then
            slope = dot(region%normals(:, item), p)
         else
            slope = p(-item)
         end if
         sign = merge(1, -1, slope < 0)
         if (s%states(item) /= free) then  ! a violated side is reached from outside
            sign = -sign
            if (s%states(item) /= merge(too_low, too_high, sign > 0)) cycle
         end if
         limit = merge(s%lower(item), s%upper(item), sign > 0)
         if (slope == 0 .or. .not. is_limit(limit)) cycle
         step = max((limit - s%values(item))/slope, 0.0_wp)
         if (step > shortest) cycle
         shortest = step
         reached = item
         reached_sign = sign
      end do
      if (reached == 0) return

      x = x + shortest*p
      if (reached < 0) x(-reached) = merge(s%lower(reached), s%upper(reached), reached_sign > 0)
      s%values(-1:-size(x):-1) = x
      call region%evaluate_rows(x, s%values(1:))
      call admit(s, region, reached, reached_sign)
      if (s%states(reached) == held) report%additions = report%additions + 1
      report%moves = report%moves + 1
   end subroutine move

end module nonsmooth_feasible_start
