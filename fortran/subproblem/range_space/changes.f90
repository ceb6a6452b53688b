!> What the QP is told of changes to its data between two solves.
module nonsmooth_qp_changes
   use nonsmooth_kinds, only: wp
   use nonsmooth_cholesky, only: add_rank_one, subtract_rank_one
   use nonsmooth_kernels, only: add_columns, add_two_outer, dot
   use nonsmooth_qp_products, only: item_product
   use nonsmooth_qp_types, only: qp_problem, qp_solver, column_known, column_stale, &
                                 column_unknown, lower_side
   use nonsmooth_qp_working_set, only: remove, solve_for_ones
   implicit none
   private
   public :: piece_changed, row_changed, metric_changed, give_column, add_to_metric, suggest_row
   public :: merge_pieces, withdraw, give_image, known_column

contains

   !> The gradient of a piece has been overwritten.
   subroutine piece_changed(qp, piece)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: piece

      call withdraw(qp, piece)
      if (qp%caches_gram) qp%columns(piece) = column_stale
      call qp%images%forget(piece)
   end subroutine piece_changed

   !> Gradient `into` has moved by `share` towards gradient `from`. Known products stay known.
   subroutine merge_pieces(qp, into, from, share)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: into, from
      real(wp), intent(in) :: share
      integer :: j

      if (.not. qp%caches_gram) then
         call piece_changed(qp, into)
      else if (any(qp%columns([into, from]) /= column_known)) then
         call piece_changed(qp, into)
      else
         call withdraw(qp, into)
         call qp%images%merge_into(into, from, share)
         do j = 1, qp%s%pieces_seen
            qp%gram(j, into) = qp%gram(j, into) + share*(qp%gram(j, from) - qp%gram(j, into))
         end do
         do j = 1, size(qp%columns)
            if (qp%columns(j) /= column_known) cycle
            qp%gram(into, j) = qp%gram(into, j) + share*(qp%gram(from, j) - qp%gram(into, j))
         end do
      end if
   end subroutine merge_pieces

   !> The normal of a linear constraint has been overwritten.
   subroutine row_changed(qp, row)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: row

      call withdraw(qp, qp%row_item(row))
      if (qp%caches_gram) qp%columns(qp%row_item(row)) = column_unknown
   end subroutine row_changed

   !> H0 is new, or all the gradients and normals are. Only the list of working rows is kept.
   subroutine metric_changed(qp)
      type(qp_solver), intent(inout) :: qp

      qp%columns = column_unknown
      qp%s%factor_is_current = .false.
      qp%s%updated = .false.
      call qp%images%forget_all()
   end subroutine metric_changed

   !> The caller has the changed piece's products in H0 with all pieces. There are no constraints.
   subroutine give_column(qp, piece, products, factor)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: piece
      real(wp), intent(in) :: products(:)
      real(wp), intent(in), optional :: factor  !! by which to multiply them
      real(wp) :: times

      times = 1
      if (present(factor)) times = factor
      qp%columns(qp%s%pieces_seen + 1:size(products)) = column_stale
      qp%s%pieces_seen = size(products)
      call store(qp%gram)
      qp%columns(piece) = column_known

   contains

      subroutine store(gram)
         real(wp), contiguous, intent(inout) :: gram(:, :)
         integer :: j

         do j = 1, size(products)
            gram(j, piece) = times*products(j)
            gram(piece, j) = times*products(j)
         end do
      end subroutine store

   end subroutine give_column

   !> The same with bounds, but no other constraints. The caller has H0 times the changed piece's
   !! gradient plus the bounds' part of the last aggregate, and that vector's products.
   subroutine give_image(qp, problem, piece, image, products)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: piece
      real(wp), contiguous, intent(inout) :: image(:), products(:)
      integer :: k, r

      k = 0
      do r = 1, qp%s%size
         if (qp%items(r) <= qp%max_pieces) cycle
         k = k + 1
         qp%listed(k) = qp%items(r)
         qp%gathered(k) = -qp%bound_multipliers(qp%items(r) - qp%bound_item(0))
      end do
      if (k > 0) then
         associate (bounds => qp%listed(:k))
            if (.not. qp%images%has(bounds)) return
            call qp%images%combine(bounds, qp%gathered(:k), image)
            call problem%metric%blocked%strike(image)
            qp%gram(piece, bounds) = image(bounds - qp%bound_item(0))
            call add_columns(qp%gram, bounds, qp%gathered(:k), products)
         end associate
         products(piece) = dot(problem%gradients(:, piece), image)
      end if
      call give_column(qp, piece, products)
      call qp%images%put(piece, image)
   end subroutine give_image

   !> The pieces' products with an item in H0, if they are at hand. A changed piece's is void.
   subroutine known_column(qp, item, products, is_known)
      type(qp_solver), intent(in) :: qp
      integer, intent(in) :: item
      real(wp), intent(out) :: products(:)
      logical, intent(out) :: is_known

      is_known = qp%columns(item) == column_known .and. size(products) <= qp%s%pieces_seen
      if (is_known) products = qp%gram(:size(products), item)
   end subroutine known_column

   !> H0 has gained factors(i) p(:, i) p(:, i)' for i = 1 and 2. One pass updates the Gram matrix.
   subroutine add_to_metric(qp, problem, factors, p, products)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: factors(2)
      real(wp), contiguous, intent(in) :: p(:, :)
      real(wp), contiguous, intent(in) :: products(:, :)  !! the gradients' with each p
      integer :: i, j, m, last

      m = problem%pieces
      last = min(m, qp%s%pieces_seen, size(qp%columns))
      qp%changes = 0
      do j = 1, last
         if (qp%columns(j) == column_known) qp%changes(j, :) = factors*products(j, :)
      end do
      do j = qp%max_pieces + 1, size(qp%columns)
         if (qp%active(j) == 0) qp%columns(j) = column_unknown
         if (qp%columns(j) /= column_known) cycle
         qp%changes(j, :) = factors*[(item_product(qp, problem, j, p(:, i)), i=1, 2)]
         last = j
      end do
      call add_two_outer(m, last, products, qp%changes, qp%gram)
      qp%s%updated = .true.
      call qp%images%forget_idle_bounds(qp%active)
      do i = 1, 2
         call qp%images%add_term(factors(i), p(:, i), products(:, i))
         if (factors(i) /= 0) call update_factor(qp, problem, factors(i), p(:, i), products(:, i))
      end do
      if (qp%s%factor_is_current) call solve_for_ones(qp)
   end subroutine add_to_metric

   subroutine update_factor(qp, problem, factor, p, products)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(in) :: p(:), products(:)
      integer :: r, k

      if (.not. qp%s%factor_is_current) return
      k = qp%s%size
      do r = 1, k
         if (qp%items(r) <= qp%max_pieces) then
            qp%q(r) = qp%signs(r)*products(qp%items(r))
         else
            qp%q(r) = qp%signs(r)*item_product(qp, problem, qp%items(r), p)
         end if
         qp%lengths(r) = sqrt(max(qp%lengths(r)**2 + factor*qp%q(r)**2, 0.0_wp))
         qp%q(r) = sqrt(abs(factor))*qp%q(r)
      end do
      if (factor > 0) then
         call add_rank_one(qp%factor, qp%q(:k))
      else
         call subtract_rank_one(qp%factor, qp%q(:k), qp%s%factor_is_current)
      end if
   end subroutine update_factor

   !> Propose a side of an item for the working set with which the next solve starts.
   subroutine suggest_row(qp, item, side)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: item, side
      integer :: k

      k = qp%s%size + 1
      if (k > size(qp%items) .or. qp%active(item) /= 0) return
      qp%items(k) = item
      qp%signs(k) = merge(1, -1, side == lower_side)
      qp%u(k) = 0
      qp%active(item) = side
      qp%s%size = k
      qp%s%factor_is_current = .false.
   end subroutine suggest_row

   !> The item leaves the working set, if it is in it.
   subroutine withdraw(qp, item)
      type(qp_solver), intent(inout) :: qp
      integer, intent(in) :: item
      integer :: r

      if (qp%active(item) == 0) return
      do r = qp%s%size, 1, -1
         if (qp%items(r) == item) call remove(qp, r)
      end do
      qp%active(item) = 0
   end subroutine withdraw

end module nonsmooth_qp_changes
