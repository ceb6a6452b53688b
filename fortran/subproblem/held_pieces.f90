!> The exact method for a sum of pieces that each have a kink at 0:
!!
!!     minimize  d'Bd/2 + sum of max(below(j) l(j), above(j) l(j)),  l = values + gradients'd,
!!
!! with x + d in the region. It is a primal active-set method on the QP of `nonsmooth_qp`: the
!! pieces that are held at 0 are its equalities, and the others one linear piece. The way to
!! that QP's solution passes every kink beyond which the objective still falls.
module nonsmooth_held_pieces
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: copy, dot, multiply, multiply_transposed
   use nonsmooth_polyhedron, only: no_limit
   use nonsmooth_qp, only: metric_changed, no_side, piece_changed, qp_failed, qp_inexact, &
                           qp_infeasible, qp_problem, qp_settings, qp_solver, row_changed, &
                           solve_qp, upper_side
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_selection, only: select_by_weight
   implicit none
   private
   public :: held_pieces, descent_plan, total

   type :: held_pieces
      type(qp_solver) :: qp  !! it has the status, the direction and the region's multipliers
      type(qp_problem) :: inner  !! its rows are the region's, and then a slot for each variable
      integer :: first_slot = 0  !! the number of the region's rows
      integer, pointer, contiguous :: held(:) => null()  !! the piece in each slot, or 0
      real(wp), pointer, contiguous :: sides(:) => null()  !! each piece's sign; 0 if it is held
      real(wp), pointer, contiguous :: weights(:) => null()  !! each piece's slope at the solution
      real(wp), pointer, contiguous :: levels(:) => null()  !! l there
   contains
      procedure, non_overridable :: lay_out, descend, has_failed
   end type held_pieces

   !> What a caller adds to the problem, and what it learns beyond the solution.
   type :: descent_plan
      real(wp), allocatable :: linear(:)  !! the gradient of a further term of the objective
      real(wp), allocatable :: start(:), pull(:)  !! a d to stand for 0, and -Bd there
      real(wp), allocatable :: blur(:)  !! a piece that so small a d can bring to 0 is tied
      logical :: keeps_held = .false.  !! the held pieces are the start, however high that is
      logical :: is_done = .false.  !! the steps were enough
      real(wp), allocatable :: last_blur(:)  !! the same at the solution, with the QP's own errors
   end type descent_plan

   !> The point that the method has reached.
   type :: iterate
      real(wp), allocatable :: d(:), pull(:)  !! pull = -Bd
      real(wp), allocatable :: ahead(:)  !! l at the QP's solution
      real(wp), allocatable :: keys(:), jumps(:)
      integer, allocatable :: labels(:)
   end type iterate

contains

   subroutine lay_out(self, memory, n, pieces, rows, bounded)
      class(held_pieces), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, pieces, rows
      logical, intent(in) :: bounded

      self%first_slot = rows
      call self%qp%lay_out(memory, n, 2, rows + n, bounded, cache_gram=.false.)
      memory%prefix = "sum_"
      call lay_out_region(self%inner%region, memory, n, rows + n, bounded=.false.)
      memory%prefix = ""
      call memory%take(self%inner%gradients, n, 2)
      call memory%take(self%inner%values, 2)
      call memory%take(self%inner%sides, 2)
      call memory%take(self%inner%row_values, rows + n)
      call memory%take(self%held, n)
      call memory%take(self%sides, pieces)
      call memory%take(self%weights, pieces)
      call memory%take(self%levels, pieces)
   end subroutine lay_out

   !> It starts from the pieces that were held at the last solution. Anything else may have changed.
   subroutine descend(self, problem, slopes, settings, most_steps, plan)
      class(held_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)  !! (pieces, 2): below 0, and above
      type(qp_settings), intent(in) :: settings
      integer, intent(in) :: most_steps
      type(descent_plan), intent(inout) :: plan
      type(iterate) :: at
      logical :: arrived, released
      integer :: step

      call pose(self, problem)
      call find_start(self, problem, slopes, settings, plan, at)
      do step = 1, most_steps
         if (is_interrupted(problem%pieces)) self%qp%s%status = qp_failed
         if (has_failed(self)) return
         call solve_inner(self, problem, slopes, qp_settings(tolerance=settings%tolerance), &
                          plan, at)
         if (has_failed(self)) return
         call search(self, problem, slopes, plan, at, arrived)
         if (.not. arrived) cycle
         call release(self, slopes, released)
         if (.not. released) exit
      end do
      plan%is_done = step <= most_steps
      plan%last_blur = blur_of(self, problem, plan, at)
      if (.not. plan%is_done) self%qp%s%status = qp_inexact
      call copy(at%d, self%qp%direction)
      call copy(at%pull, self%qp%aggregate)
      call weigh_held(self)
      self%weights = min(max(self%weights, slopes(:, 1)), slopes(:, 2))
      self%qp%s%level = total(slopes, self%levels)
   end subroutine descend

   pure logical function has_failed(self)
      class(held_pieces), intent(in) :: self

      has_failed = self%qp%s%status == qp_failed .or. self%qp%s%status == qp_infeasible
   end function has_failed

   pure real(wp) function total(slopes, levels)
      real(wp), intent(in) :: slopes(:, :), levels(:)

      total = sum(max(slopes(:, 1)*levels, slopes(:, 2)*levels))
   end function total

   subroutine pose(self, problem)
      type(held_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      integer :: slot

      associate (inner => self%inner)
         inner%pieces = 2
         inner%metric = problem%metric
         inner%x => problem%x
         inner%region%bounded = problem%region%bounded
         inner%region%lower => problem%region%lower
         inner%region%upper => problem%region%upper
         call inner%region%copy_rows(problem%region)
         inner%row_values(:self%first_slot) = problem%row_values
      end associate
      call metric_changed(self%qp)
      do slot = 1, size(self%held)
         call fill(self, problem, slot)
      end do
   end subroutine pose

   !> Make a slot's row that of the piece which it holds.
   subroutine fill(self, problem, slot)
      type(held_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: slot

      associate (region => self%inner%region, row => self%first_slot + slot, j => self%held(slot))
         region%row_lower(row) = -no_limit
         region%row_upper(row) = no_limit
         if (j == 0) return
         call region%set_row(row, problem%gradients(:, j))
         region%row_lower(row) = -problem%values(j)
         region%row_upper(row) = -problem%values(j)
         self%sides(j) = 0
      end associate
   end subroutine fill

   !> Where the held pieces are 0 again, unless that is nowhere or the plan's start is lower.
   subroutine find_start(self, problem, slopes, settings, plan, at)
      type(held_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(qp_settings), intent(in) :: settings
      type(descent_plan), intent(in) :: plan
      type(iterate), intent(out) :: at
      logical :: is_warm, is_feasible
      integer :: slot, found

      associate (n => size(self%held), m => problem%pieces, qp => self%qp)
         allocate (at%d(n), at%pull(n), source=0.0_wp)
         allocate (at%ahead(m), at%keys(m), at%jumps(m), at%labels(m))
         self%levels = problem%values
         is_feasible = settings%x_is_feasible
         if (allocated(plan%start)) then
            at%d(:) = plan%start
            at%pull(:) = plan%pull
            call multiply_transposed(problem%gradients, at%d, self%levels)
            self%levels = self%levels + problem%values
            is_feasible = problem%region%is_whole_space()
         end if
         is_warm = any(self%held > 0) .or. plan%keeps_held
         if (is_warm) then
            call solve_inner(self, problem, slopes, qp_settings(x_is_feasible=.false.), plan, at)
            is_warm = .not. has_failed(self)
         end if
         if (is_warm .and. .not. plan%keeps_held) then
            if (settings%x_is_feasible .or. allocated(plan%start)) then
               is_warm = height(qp%direction, qp%aggregate, at%ahead) &
                         <= height(at%d, at%pull, self%levels) &
                         + sqrt(eps)*total(slopes, self%levels)
            end if
         end if
         if (.not. is_warm) then
            self%held = 0
            do slot = 1, n
               call fill(self, problem, slot)
            end do
            self%sides = sign(1.0_wp, self%levels)
            qp%s%status = qp_inexact
            if (is_feasible) return
            call solve_for(self, problem, at%pull, settings, at)  ! the nearest feasible point
         end if
         at%d(:) = qp%direction
         at%pull(:) = qp%aggregate
         call list_kinks(self, problem, slopes, plan, at, found)
         self%sides(at%labels(:found)) = -self%sides(at%labels(:found))
         self%levels = at%ahead
      end associate
   contains
      pure real(wp) function height(d, pull, levels)
         real(wp), contiguous, intent(in) :: d(:), pull(:), levels(:)

         height = total(slopes, levels) - dot(pull, d)/2
         if (allocated(plan%linear)) height = height + dot(plan%linear, d)
      end function height
   end subroutine find_start

   !> The QP for the present sides.
   subroutine solve_inner(self, problem, slopes, settings, plan, at)
      type(held_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(qp_settings), intent(in) :: settings
      type(descent_plan), intent(in) :: plan
      type(iterate), intent(inout) :: at
      real(wp) :: gradient(size(at%d))

      self%weights = abs(self%sides)*merge(slopes(:, 2), slopes(:, 1), self%sides > 0)
      call multiply(problem%gradients, self%weights, gradient)
      if (allocated(plan%linear)) gradient = gradient + plan%linear
      call solve_for(self, problem, gradient, settings, at)
   end subroutine solve_inner

   !> The QP whose piece has this gradient. The last piece is replaced by way of a second one, since
   !! without any piece the QP would have to factorize anew.
   subroutine solve_for(self, problem, gradient, settings, at)
      type(held_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: gradient(:)
      type(qp_settings), intent(in) :: settings
      type(iterate), intent(inout) :: at
      integer :: old, new

      associate (inner => self%inner, qp => self%qp)
         old = maxloc(inner%sides, 1)
         new = 3 - old
         inner%gradients(:, new) = gradient
         call piece_changed(qp, new)
         inner%sides(new) = upper_side
         inner%values = 0
         if (qp%s%factor_is_current) then
            inner%values(old) = -4*sum((abs(inner%gradients(:, 1)) + abs(inner%gradients(:, 2))) &
                                       *abs(qp%direction))
            call solve_qp(qp, inner, settings)
         end if
         inner%sides(old) = no_side
         call solve_qp(qp, inner, settings)
         call multiply_transposed(problem%gradients, qp%direction, at%ahead)
      end associate
      at%ahead = at%ahead + problem%values
   end subroutine solve_for

   !> Go to the least point on the way to the QP's solution. If it is a kink, hold that piece.
   subroutine search(self, problem, slopes, plan, at, arrived)
      type(held_pieces), intent(inout) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(descent_plan), intent(in) :: plan
      type(iterate), intent(inout) :: at
      logical, intent(out) :: arrived  !! no kink was in the way
      real(wp) :: way(size(at%d)), curvature, fall, t
      integer :: found, last, slot

      slot = findloc(self%held, 0, 1)
      found = 0
      if (slot > 0) call list_kinks(self, problem, slopes, plan, at, found)
      arrived = found == 0
      t = 1
      if (.not. arrived) then
         way = self%qp%direction - at%d
         curvature = max(dot(at%pull - self%qp%aggregate, way), tiny(t))
         fall = dot(at%pull - self%inner%gradients(:, maxloc(self%inner%sides, 1)), way)
         fall = max(fall, curvature)
         call select_by_weight(at%keys(:found), at%jumps(:found), at%labels(:found), fall, last, &
                               curvature)
         if (last == 0) last = found + 1
         t = min((fall - sum(at%jumps(:last - 1)))/curvature, 1.0_wp)
         self%sides(at%labels(:last - 1)) = -self%sides(at%labels(:last - 1))
         if (last <= found) then
            if (at%keys(last) <= t .or. last == 1) then
               t = at%keys(last)
               self%held(slot) = at%labels(last)
               call fill(self, problem, slot)
               call row_changed(self%qp, self%first_slot + slot)
            end if
         end if
      end if
      at%d = (1 - t)*at%d + t*self%qp%direction
      at%pull = (1 - t)*at%pull + t*self%qp%aggregate
      self%levels = (1 - t)*self%levels + t*at%ahead
   end subroutine search

   !> The pieces that end on the wrong side by more than the error of the held ones and rounding.
   subroutine list_kinks(self, problem, slopes, plan, at, found)
      type(held_pieces), intent(in) :: self
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: slopes(:, :)
      type(descent_plan), intent(in) :: plan
      type(iterate), intent(inout) :: at
      integer, intent(out) :: found
      real(wp) :: blur(size(at%d)), start
      integer :: j

      blur = blur_of(self, problem, plan, at)
      found = 0
      do j = 1, problem%pieces
         if (self%sides(j)*at%ahead(j) >= 0 .or. slopes(j, 1) == slopes(j, 2)) cycle
         if (abs(at%ahead(j)) <= sum(abs(problem%gradients(:, j))*blur)) cycle
         found = found + 1
         start = max(self%sides(j)*self%levels(j), 0.0_wp)
         at%labels(found) = j
         at%keys(found) = start/(start + abs(at%ahead(j)))
         at%jumps(found) = (slopes(j, 2) - slopes(j, 1))*(start + abs(at%ahead(j)))
      end do
   end subroutine list_kinks

   !> The uncertainty of the QP's solution, as the held pieces show it by missing 0.
   pure function blur_of(self, problem, plan, at) result(blur)
      type(held_pieces), intent(in) :: self
      type(qp_problem), intent(in) :: problem
      type(descent_plan), intent(in) :: plan
      type(iterate), intent(in) :: at
      real(wp) :: blur(size(at%d))
      real(wp), parameter :: margin = 100  !! a tied piece may be a large combination of held ones

      blur = abs(self%qp%direction)
      blur = blur*min(max(2*miss(blur), 4*eps), sqrt(eps))
      if (.not. allocated(plan%blur)) return
      blur = blur + plan%blur*min(max(margin*miss(plan%blur), 1.0_wp), 1/sqrt(eps))
   contains
      !> The largest, over what a move of these sizes can do to the piece.
      pure real(wp) function miss(sizes)
         real(wp), intent(in) :: sizes(:)
         integer :: j, slot

         miss = 0
         do slot = 1, size(self%held)
            j = self%held(slot)
            if (j == 0) cycle
            miss = max(miss, abs(at%ahead(j)) &
                       /max(sum(abs(problem%gradients(:, j))*sizes), sqrt(tiny(eps))))
         end do
      end function miss
   end function blur_of

   subroutine weigh_held(self)
      type(held_pieces), intent(inout) :: self
      integer :: slot

      do slot = 1, size(self%held)
         if (self%held(slot) == 0) cycle
         self%weights(self%held(slot)) = self%qp%row_multipliers(self%first_slot + slot)
      end do
   end subroutine weigh_held

   !> Let go of the piece whose multiplier is furthest beyond its slopes, if one is.
   subroutine release(self, slopes, released)
      type(held_pieces), intent(inout) :: self
      real(wp), contiguous, intent(in) :: slopes(:, :)
      logical, intent(out) :: released
      real(wp), parameter :: allowed = 1.0e-11_wp  !! share of that slope
      real(wp) :: worst, excess
      integer :: slot, chosen, j

      call weigh_held(self)
      worst = 0
      chosen = 0
      do slot = 1, size(self%held)
         j = self%held(slot)
         if (j == 0) cycle
         excess = maxval([-1, 1]*(self%weights(j) - (1 + allowed)*slopes(j, :))) &
                  /(slopes(j, 2) - slopes(j, 1))
         if (excess > worst) chosen = slot
         worst = max(worst, excess)
      end do
      released = chosen > 0
      if (.not. released) return
      self%sides(self%held(chosen)) = sign(1.0_wp, self%weights(self%held(chosen)))
      self%held(chosen) = 0
      self%inner%region%row_lower(self%first_slot + chosen) = -no_limit
      self%inner%region%row_upper(self%first_slot + chosen) = no_limit
   end subroutine release

end module nonsmooth_held_pieces
