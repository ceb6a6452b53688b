!> The QP's working set and its factor: rows come in, leave, and get their multipliers.
module nonsmooth_qp_working_set
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_cholesky, only: remove_row
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_scaled, dot, largest_size, set_to_zero, solve_lower, &
                                solve_lower_transposed
   use nonsmooth_qp_products, only: constant_term, count_pieces, entering_products, is_equality, &
                                    products_with_set
   use nonsmooth_qp_types, only: qp_problem, qp_row, qp_settings, qp_solver, lower_side, upper_side
   implicit none
   private
   public :: clear, start_with, remove, rebuild, solve_for_ones, piece_length, fitting_eta
   public :: correct_multipliers, restore_dual_feasibility, most_negative, bring_in
   public :: row_added, row_passed_over, row_dependent, row_inconsistent

   ! How `bring_in` ends.
   integer, parameter :: row_added = 0
   integer, parameter :: row_passed_over = 1  !! its violation is below what the factor resolves
   integer, parameter :: row_dependent = 2  !! published rules: dependent after a full step
   integer, parameter :: row_inconsistent = 3

   !> A squared pivot is a difference of squares; below this share of them it is rounding.
   real(wp), parameter :: pivot_noise = 8*eps
   !> A row with a wrong sign stays if it has no more than this share in the aggregate's terms.
   real(wp), parameter :: force_noise = 16*eps
   !> With so few working rows, a call of a kernel would cost more than its work.
   integer, parameter :: few_rows = 8

   !> A row beside the working set: w = inverse(factor) times its products with the members.
   type :: projection
      real(wp) :: whole, remainder  !! its squared length, before and after w is taken out
      real(wp) :: along = 0, ones = 0  !! y'w and y'y
   end type projection

contains

   subroutine clear(qp)
      type(qp_solver), intent(inout) :: qp

      call set_to_zero(size(qp%active), qp%active)
      qp%s%size = 0
      qp%s%factor_is_current = .true.
   end subroutine clear

   !> The cold start: one piece, with all the weight.
   subroutine start_with(qp, problem, row, published)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_row), intent(in) :: row
      logical, intent(in) :: published
      real(wp) :: square

      call clear(qp)
      call products_with_set(qp, problem, row%item, row%sign, square)
      qp%s%eta = merge(square, 1/problem%metric%scale, square > 0 .and. .not. published)
      call append(qp, row, 1.0_wp, square, square + qp%s%eta, along=0.0_wp)
      qp%s%z = -square - constant_term(qp, problem, row%item, row%sign)
      qp%s%additions = qp%s%additions + 1
   end subroutine start_with

   !> Add a row whose solved products are in qp%w.
   subroutine append(qp, row, multiplier, square, pivot_squared, along)
      type(qp_solver), intent(inout) :: qp
      type(qp_row), intent(in) :: row
      real(wp), intent(in) :: multiplier, square, pivot_squared
      real(wp), intent(in) :: along  !! y'w

      qp%s%size = qp%s%size + 1
      call fill_last(qp%s%size, size(qp%factor, 1), qp%factor, qp%w, qp%y, qp%items, qp%signs, &
                     qp%u, qp%lengths)
      qp%active(row%item) = ior(qp%active(row%item), side(row%sign))

   contains

      subroutine fill_last(k, lead, factor, w, y, items, signs, u, lengths)
         integer, value :: k, lead
         real(wp), intent(inout) :: factor(lead, k), y(k), signs(k), u(k), lengths(k)
         real(wp), intent(in) :: w(k - 1)
         integer, intent(inout) :: items(k)

         factor(k, :k - 1) = w
         factor(k, k) = sqrt(pivot_squared)
         y(k) = (flag(qp, row%item) - along)/factor(k, k)
         items(k) = row%item
         signs(k) = row%sign
         u(k) = multiplier
         lengths(k) = sqrt(max(square, 0.0_wp))
      end subroutine fill_last

   end subroutine append

   subroutine remove(qp, position)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: position
      integer :: r, k

      k = qp%s%size
      if (qp%s%factor_is_current) call remove_row(qp%factor, position, qp%gathered(:k), qp%y(:k))
      r = qp%items(position)
      qp%active(r) = iand(qp%active(r), not(side(qp%signs(position))))
      do r = position, k - 1
         qp%items(r) = qp%items(r + 1)
         qp%signs(r) = qp%signs(r + 1)
         qp%u(r) = qp%u(r + 1)
         qp%lengths(r) = qp%lengths(r + 1)
      end do
      qp%s%size = k - 1
   end subroutine remove

   !> Factorize afresh, leaving out the rows that have become dependent.
   subroutine rebuild(qp, problem, eta)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in), optional :: eta  !! if given, it is used, and no row is left out
      type(qp_row) :: row
      type(projection) :: seen
      real(wp) :: square
      integer :: r, j, k, before

      ! The products wait in the upper triangle, which the factor does not use.
      before = qp%s%size
      do r = 1, before
         if (is_interrupted(qp%n)) exit
         call entering_products(qp, problem, qp%items(r), qp%signs(r), qp%factor(:r - 1, r), square)
         qp%lengths(r) = sqrt(max(square, 0.0_wp))
      end do
      qp%s%eta = fitting_eta(qp)
      if (qp%s%eta == 0) qp%s%eta = 1/problem%metric%scale
      if (present(eta)) qp%s%eta = eta

      call clear(qp)
      do r = 1, before
         if (is_interrupted(qp%n)) exit
         k = qp%s%size
         row = qp_row(qp%items(r), qp%signs(r))
         square = qp%lengths(r)**2
         do j = 1, k
            qp%q(j) = qp%factor(qp%listed(j), r)
         end do
         call project(qp, row%item, square, seen)
         if (present(eta)) then
            seen%remainder = max(seen%remainder, eps*seen%whole)
         else if (.not. seen%remainder > 16*pivot_noise*seen%whole) then
            cycle
         end if
         call append(qp, row, (qp%u(r)), square, seen%remainder, seen%along)
         qp%listed(k + 1) = r
      end do
   end subroutine rebuild

   !> Too large an eta would hide the working pieces' differences; too small, the level's part.
   pure real(wp) function fitting_eta(qp)
      type(qp_solver), intent(in) :: qp

      fitting_eta = piece_length(qp)**2
      if (is_finite(qp%s%z) .and. abs(qp%s%z) > pivot_noise*qp%s%eta) then
         fitting_eta = max(fitting_eta, abs(qp%s%z))
      end if
   end function fitting_eta

   !> The weighted mean length of the working pieces' gradients.
   pure real(wp) function piece_length(qp) result(length)
      type(qp_solver), intent(in) :: qp
      real(wp) :: total, weight
      integer :: r

      length = 0
      total = 0
      do r = 1, qp%s%size
         if (qp%items(r) > qp%max_pieces) cycle
         weight = max(qp%u(r), eps)
         length = length + weight*qp%lengths(r)
         total = total + weight
      end do
      if (total > 0) length = length/total
   end function piece_length

   !> y = inverse(factor) e, after a change to the whole factor.
   subroutine solve_for_ones(qp)
      type(qp_solver), intent(inout) :: qp
      integer :: r

      do r = 1, qp%s%size
         qp%y(r) = flag(qp, qp%items(r))
      end do
      call solve_lower(qp%factor, qp%y(:qp%s%size), unit=.false.)
   end subroutine solve_for_ones

   !> From a row's products in qp%q, to w.
   subroutine project(qp, item, square, seen)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: item
      real(wp), intent(in) :: square
      type(projection), intent(inout) :: seen
      real(wp) :: added

      added = qp%s%eta*flag(qp, item)
      call substitute(qp%s%size, size(qp%factor, 1), qp%factor, qp%items, qp%max_pieces, added, &
                      qp%q, qp%y, qp%w, seen%remainder, seen%along, seen%ones)
      seen%whole = square + added
      seen%remainder = seen%whole - seen%remainder
   end subroutine project

   !> w = inverse(factor) (q + added e), and its products.
   pure subroutine substitute(k, lead, factor, items, last_piece, added, q, y, w, ww, yw, yy)
      integer, value :: k, lead, last_piece
      real(wp), intent(in) :: factor(lead, k), added, q(k), y(k)
      integer, intent(in) :: items(k)
      real(wp), intent(out) :: w(k), ww, yw, yy
      real(wp) :: next
      integer :: r, j

      if (k > few_rows) then
         w = q + merge(added, 0.0_wp, items <= last_piece)
         call solve_lower(factor, w, unit=.false.)
         ww = dot(w, w)
         yw = dot(y, w)
         yy = dot(y, y)
         return
      end if
      ww = 0; yw = 0; yy = 0
      do r = 1, k
         next = q(r)
         if (items(r) <= last_piece) next = next + added
         do j = 1, r - 1
            next = next - factor(r, j)*w(j)
         end do
         w(r) = next*(1/factor(r, r))
         ww = ww + w(r)**2
         yw = yw + y(r)*w(r)
         yy = yy + y(r)**2
      end do
   end subroutine substitute

   !> t = inverse(factor') (w + rise y), and its largest size.
   pure subroutine find_rates(k, lead, factor, w, y, rise, t, largest)
      integer, value :: k, lead
      real(wp), intent(in) :: factor(lead, k), w(k), y(k), rise
      real(wp), intent(out) :: t(k), largest
      real(wp) :: next
      integer :: r, j

      if (k > few_rows) then
         t = w + rise*y
         call solve_lower_transposed(factor, t, unit=.false.)
         largest = largest_size(t)
         return
      end if
      largest = 0
      do r = k, 1, -1
         next = w(r) + rise*y(r)
         do j = k, r + 1, -1
            next = next - factor(j, r)*t(j)
         end do
         t(r) = next*(1/factor(r, r))
         largest = max(largest, abs(t(r)))
      end do
   end subroutine find_rates

   !> u = u - step t.
   pure subroutine take_step(k, step, t, u)
      integer, value :: k
      real(wp), intent(in) :: step, t(k)
      real(wp), intent(inout) :: u(k)

      if (k > few_rows) then
         call add_scaled(-step, t, u)
      else
         u = u - step*t
      end if
   end subroutine take_step

   !> Change u and z so that the working slacks, given in qp%t, vanish and the weights sum to 1.
   !! The change of u is left in qp%t.
   subroutine correct_multipliers(qp)
      type(qp_solver), intent(inout) :: qp
      real(wp) :: missing, mu
      integer :: k

      k = qp%s%size
      missing = 1 - sum(qp%u(:k), mask=qp%items(:k) <= qp%max_pieces)
      call solve_lower(qp%factor, qp%t(:k), unit=.false.)
      mu = (missing + dot(qp%y(:k), qp%t(:k)))/dot(qp%y(:k), qp%y(:k))
      call add_scaled(-mu, qp%y(:k), qp%t(:k))
      qp%t(:k) = -qp%t(:k)
      call solve_lower_transposed(qp%factor, qp%t(:k), unit=.false.)
      call add_scaled(1.0_wp, qp%t(:k), qp%u(:k))
      qp%s%z = qp%s%z + (qp%s%eta*missing - mu)
   end subroutine correct_multipliers

   !> The multipliers that make every working slack zero; rows that get a wrong sign leave.
   subroutine restore_dual_feasibility(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer :: round, r

      do round = 1, size(qp%items)
         ! Start from the level of the weightiest piece, so that the correction is small.
         r = maxloc(qp%u(:qp%s%size), 1, mask=qp%items(:qp%s%size) <= qp%max_pieces)
         qp%s%z = -constant_term(qp, problem, qp%items(r), qp%signs(r))
         do r = 1, qp%s%size
            qp%t(r) = constant_term(qp, problem, qp%items(r), qp%signs(r)) &
                      + flag(qp, qp%items(r))*qp%s%z
            qp%u(r) = 0
         end do
         call correct_multipliers(qp)
         r = most_negative(qp, problem)
         if (r == 0) exit
         if (is_interrupted(qp%n)) exit
         call remove(qp, r)
         qp%s%removals = qp%s%removals + 1
      end do
   end subroutine restore_dual_feasibility

   !> The position of the inequality with the most negative multiplier, or 0. The last piece stays.
   pure integer function most_negative(qp, problem) result(position)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp) :: worst, force
      integer :: r

      position = 0
      worst = -force_noise*dot_product(abs(qp%u(:qp%s%size)), qp%lengths(:qp%s%size))
      do r = 1, qp%s%size
         if (.not. qp%u(r) < 0) cycle
         force = qp%u(r)*(qp%lengths(r) + flag(qp, qp%items(r))*sqrt(qp%s%eta))
         if (force < worst .and. .not. is_equality(qp, problem, qp%items(r))) then
            if (qp%items(r) <= qp%max_pieces .and. count_pieces(qp) == 1) cycle
            worst = force
            position = r
         end if
      end do
   end function most_negative

   !> Raise a violated row's multiplier from 0 until its slack vanishes, while the working slacks
   !! stay zero. A working row whose multiplier reaches 0 on the way leaves.
   subroutine bring_in(qp, problem, settings, row, outcome)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      type(qp_row), intent(in) :: row
      integer, intent(out) :: outcome
      real(wp), parameter :: least_share = 1.0e-12_wp  !! of the entering row; less is rounding
      type(projection) :: seen
      real(wp) :: square, remainder, excess, rise, gain, noise, least
      real(wp) :: slack, multiplier, full_step, partial_step, step, infinite
      integer :: k, r, blocker, pieces

      call products_with_set(qp, problem, row%item, row%sign, square)
      infinite = merge(settings%eta9, huge(1.0_wp), settings%published)
      slack = row%slack
      multiplier = 0
      remainder = 0
      pieces = count_pieces(qp)
      outcome = row_added
      do k = qp%s%size, 0, -1
         call project(qp, row%item, square, seen)
         remainder = merge(0.0_wp, seen%remainder, k == size(qp%items))
         if (pieces == 0) then  ! the row has taken all the weight, and only the level moves
            qp%s%z = qp%s%z - slack
            multiplier = 1
            remainder = max(remainder, qp%s%eta)
            exit
         end if

         ! Per unit of the multiplier u falls by t, z grows by `rise` and the slack by `gain`.
         excess = flag(qp, row%item) - seen%along
         rise = excess/seen%ones
         call find_rates(k, size(qp%factor, 1), qp%factor, qp%w, qp%y, rise, qp%t, least)
         gain = excess*rise + remainder

         full_step = infinite
         if (settings%published) then
            least = settings%eta0*least
            noise = settings%eps7*seen%whole
            if (gain > noise) full_step = min(-slack/gain, infinite)
         else
            least = least_share*sqrt(seen%whole)
            noise = rounding_of_pivot(qp, seen%whole)
            if (remainder > noise) full_step = -slack/gain
         end if
         call find_blocker(qp, problem, settings, k, qp%u, qp%t, least, &
                           pieces == 1 .and. row%item > qp%max_pieces, blocker, partial_step)
         step = min(full_step, partial_step)
         if (.not. step < infinite) then
            outcome = row_inconsistent
            return
         end if
         if (.not. settings%published .and. full_step == infinite .and. multiplier == 0 .and. &
             row%item <= qp%max_pieces .and. -slack <= step*noise) then
            outcome = row_passed_over
            return
         end if

         call take_step(k, step, qp%t, qp%u)
         multiplier = multiplier + step
         qp%s%z = qp%s%z + step*rise
         if (full_step <= partial_step) then
            if (remainder > noise) exit
            outcome = row_dependent
            return
         end if
         if (full_step < infinite) slack = (1 - step/full_step)*slack
         if (qp%items(blocker) <= qp%max_pieces) pieces = pieces - 1
         call remove(qp, blocker)
         do r = blocker, k - 1
            qp%q(r) = qp%q(r + 1)
         end do
         qp%s%removals = qp%s%removals + 1
      end do

      call append(qp, row, multiplier, square, remainder, seen%along)
      qp%s%additions = qp%s%additions + 1
      if (qp%s%size == 1) qp%s%z = -square - constant_term(qp, problem, row%item, row%sign)
   end subroutine bring_in

   !> The error of a squared pivot, for a row that is about the combination t of the working rows.
   pure real(wp) function rounding_of_pivot(qp, whole) result(noise)
      type(qp_solver), intent(in) :: qp
      real(wp), intent(in) :: whole
      integer :: r

      noise = whole
      do r = 1, qp%s%size
         noise = noise + qp%t(r)**2*(qp%lengths(r)**2 + flag(qp, qp%items(r))*qp%s%eta)
      end do
      noise = pivot_noise*noise
   end function rounding_of_pivot

   !> The first working inequality whose multiplier falls to 0 along -t, and the step to it.
   pure subroutine find_blocker(qp, problem, settings, k, u, t, least, spare_pieces, blocker, step)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      type(qp_settings), intent(in) :: settings
      integer, value :: k
      real(wp), intent(in) :: u(k), t(k)
      real(wp), intent(in) :: least  !! a smaller element of t is rounding
      logical, intent(in) :: spare_pieces
      integer, intent(out) :: blocker
      real(wp), intent(out) :: step
      real(wp) :: size_of_t, cap
      integer :: r

      blocker = 0
      step = huge(step)
      cap = sqrt(step)  ! stands for step in products, which must not overflow
      do r = 1, k
         ! Most rows fail this test, which needs no division.
         if (.not. max(u(r), 0.0_wp) < cap*t(r)) cycle
         size_of_t = t(r)
         if (.not. settings%published) then
            size_of_t = size_of_t*(qp%lengths(r) + flag(qp, qp%items(r))*sqrt(qp%s%eta))
         end if
         if (.not. size_of_t > least) cycle
         if (qp%items(r) <= qp%max_pieces) then
            if (spare_pieces) cycle
         else if (is_equality(qp, problem, qp%items(r))) then
            cycle
         end if
         if (max(u(r), 0.0_wp)/t(r) < step) then
            blocker = r
            step = max(u(r), 0.0_wp)/t(r)
            cap = step
         end if
      end do
   end subroutine find_blocker

   !> e of a row of this item.
   pure real(wp) function flag(qp, item)
      type(qp_solver), intent(in) :: qp
      integer, intent(in) :: item

      flag = merge(1.0_wp, 0.0_wp, item <= qp%max_pieces)
   end function flag

   pure integer function side(sign)
      real(wp), intent(in) :: sign

      side = merge(lower_side, upper_side, sign > 0)
   end function side

end module nonsmooth_qp_working_set
