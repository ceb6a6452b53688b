!> The QP's access to its data: constant terms, products of normals, and the cached Gram matrix.
module nonsmooth_qp_products
   use nonsmooth_kinds, only: wp
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_columns, column_products, combine_columns, dot, multiply, &
                                multiply_transposed, negate, set_to_zero
   use nonsmooth_metric, only: blocked_metric, root_metric, unit_metric
   use nonsmooth_qp_types, only: qp_problem, qp_solver, column_known, column_stale, column_unknown
   implicit none
   private
   public :: item_limits, constant_term, is_equality, count_pieces
   public :: renew_stale_columns, entering_products, working_products, subtract_normals
   public :: slopes_from_gram, form_direction, slopes_from_direction, working_slacks
   public :: know_constraint_columns, item_product, direction_from_multipliers, products_with_set
   public :: form_aggregate, direction_from_images

contains

   !> The limits of a constraint or variable, and its value at x.
   pure subroutine item_limits(qp, problem, item, lower, value, upper)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(out) :: lower, value, upper
      integer :: j

      j = item - qp%max_pieces
      if (j <= qp%max_rows) then
         lower = problem%region%row_lower(j)
         value = problem%row_values(j)
         upper = problem%region%row_upper(j)
      else
         lower = problem%region%lower(j - qp%max_rows)
         value = problem%x(j - qp%max_rows)
         upper = problem%region%upper(j - qp%max_rows)
      end if
   end subroutine item_limits

   !> b of a row.
   pure real(wp) function constant_term(qp, problem, item, sign) result(b)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(in) :: sign
      real(wp) :: lower, value, upper

      if (item <= qp%max_pieces) then
         b = sign*problem%values(item) + qp%s%shift
      else
         call item_limits(qp, problem, item, lower, value, upper)
         b = sign*(value - merge(lower, upper, sign > 0))
      end if
      b = b/problem%metric%scale
   end function constant_term

   pure logical function is_equality(qp, problem, item)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp) :: lower, value, upper

      is_equality = .false.
      if (item <= qp%max_pieces) return
      call item_limits(qp, problem, item, lower, value, upper)
      is_equality = lower == upper
   end function is_equality

   !> The solver has no room for constraints or bounds.
   pure logical function has_only_pieces(qp)
      type(qp_solver), intent(in) :: qp

      has_only_pieces = size(qp%active) == qp%max_pieces
   end function has_only_pieces

   !> The number of working rows that are pieces.
   pure integer function count_pieces(qp)
      type(qp_solver), intent(in) :: qp

      count_pieces = qp%s%size
      if (.not. has_only_pieces(qp)) count_pieces = count(qp%items(:qp%s%size) <= qp%max_pieces)
   end function count_pieces

   !> Give the known columns of the Gram matrix their entries for the pieces that have changed.
   subroutine renew_stale_columns(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer :: i, j, m

      if (.not. qp%caches_gram) return
      m = problem%pieces
      qp%columns(qp%s%pieces_seen + 1:m) = column_stale
      qp%s%pieces_seen = m
      if (.not. associated(problem%gradients)) qp%columns(:m) = column_known
      if (next_in_state(size(qp%columns), qp%columns, column_known, 0) == 0) then
         call set_to_zero(m, qp%columns)  ! unknown
         return
      end if
      j = 0
      do
         j = next_in_state(m, qp%columns, column_stale, j)
         if (j == 0) exit
         call form_image(qp, problem, j)
         call fill_column(qp, problem, j)
         call mirror_column(qp%gram, j, m)
         do i = qp%max_pieces + 1, size(qp%columns)
            if (qp%active(i) == 0) qp%columns(i) = column_unknown
            if (qp%columns(i) /= column_known) cycle
            qp%gram(j, i) = item_product(qp, problem, i, qp%image)
         end do
      end do
   end subroutine renew_stale_columns

   !> The first column in a state after a given one, or 0.
   pure integer function next_in_state(m, columns, state, after) result(j)
      integer, intent(in) :: m, columns(m), state, after

      do j = after + 1, m
         if (columns(j) == state) return
      end do
      j = 0
   end function next_in_state

   pure subroutine mirror_column(gram, j, m)
      real(wp), contiguous, intent(inout) :: gram(:, :)
      integer, value :: j, m
      integer :: i

      do i = 1, m
         gram(j, i) = gram(i, j)
      end do
   end subroutine mirror_column

   !> With these, the steps that bring in pieces need no pass over the metric.
   subroutine know_constraint_columns(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer :: r

      do r = 1, qp%s%size
         if (qp%columns(qp%items(r)) == column_known) then
            if (.not. qp%images%is_kept()) cycle
            if (qp%images%has(qp%items(r:r))) cycle
         end if
         if (is_interrupted(qp%n)) return
         call form_image(qp, problem, qp%items(r))
         call fill_column(qp, problem, qp%items(r))
      end do
   end subroutine know_constraint_columns

   !> image = H0 times the item's vector.
   subroutine form_image(qp, problem, item)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item

      if (item <= qp%max_pieces) then
         call problem%metric%apply_unscaled(problem%gradients(:, item), qp%image, qp%work)
      else if (item > qp%bound_item(0) .and. problem%metric%form == root_metric) then
         qp%work = problem%metric%matrix(item - qp%bound_item(0), :)
         call multiply(problem%metric%matrix, qp%work, qp%image)
      else if (item > qp%bound_item(0) .and. problem%metric%form == blocked_metric) then
         call problem%metric%blocked%get_column(item - qp%bound_item(0), qp%image)
      else
         qp%vector = 0
         call add_constraint_vector(qp, problem, item, 1.0_wp, qp%vector)
         call problem%metric%apply_unscaled(qp%vector, qp%image, qp%work)
      end if
   end subroutine form_image

   subroutine fill_column(qp, problem, item)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item

      if (item > qp%max_pieces .and. qp%images%is_kept()) then
         call fill_from_images(qp, problem, item)
      else
         call multiply_transposed(problem%gradients, qp%image, qp%gram(:problem%pieces, item))
      end if
      qp%columns(item) = column_known
      call qp%images%put(item, qp%image)
   end subroutine fill_column

   !> A bound's column is a row of the pieces' images, where they have one.
   subroutine fill_from_images(qp, problem, item)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      integer, allocatable :: known(:)
      real(wp), allocatable :: row(:)
      integer :: j

      associate (m => problem%pieces, slots => qp%images%slots)
         allocate (known, source=pack([(j, j=1, m)], slots(:m) > 0))
         allocate (row(size(known)))
         call qp%images%get_row(item - qp%bound_item(0), known, row)
         qp%gram(known, item) = row
         do j = 1, m
            if (slots(j) == 0) qp%gram(j, item) = dot(problem%gradients(:, j), qp%image)
         end do
      end associate
   end subroutine fill_from_images

   !> The products in H0 of a row's normal with the first size(q) working normals, and with itself.
   subroutine entering_products(qp, problem, item, sign, q, square)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(in) :: sign
      real(wp), contiguous, intent(out) :: q(:)
      real(wp), intent(out) :: square
      logical :: has_image
      integer :: r

      if (item > qp%max_pieces .and. qp%images%has(qp%items(:size(q)))) then
         call qp%images%get_row(item - qp%bound_item(0), qp%items(:size(q)), q)
         q = sign*qp%signs(:size(q))*q
         square = problem%metric%blocked%own_element(item - qp%bound_item(0))
         return
      end if
      if (item > qp%max_pieces .or. .not. qp%caches_gram) then
         call form_image(qp, problem, item)
         call working_products(qp, problem, qp%image, q)
         q = sign*q
         square = item_product(qp, problem, item, qp%image)
         return
      end if

      has_image = qp%columns(item) /= column_known
      if (has_image) then
         call form_image(qp, problem, item)
         call fill_column(qp, problem, item)
      end if
      square = qp%gram(item, item)
      do r = 1, size(q)
         if (qp%items(r) <= qp%max_pieces) then
            q(r) = sign*qp%signs(r)*qp%gram(qp%items(r), item)
         else if (qp%columns(qp%items(r)) == column_known) then
            q(r) = sign*qp%signs(r)*qp%gram(item, qp%items(r))
         else
            if (.not. has_image) call form_image(qp, problem, item)
            has_image = .true.
            q(r) = sign*qp%signs(r)*item_product(qp, problem, qp%items(r), qp%image)
         end if
      end do
   end subroutine entering_products

   !> `entering_products` with the whole working set, into qp%q.
   subroutine products_with_set(qp, problem, item, sign, square)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(in) :: sign
      real(wp), intent(out) :: square

      if (qp%caches_gram .and. has_only_pieces(qp)) then
         if (qp%columns(item) == column_known) then
            call gather(qp%s%size, qp%signs, qp%items, size(qp%gram, 1), qp%gram, qp%q)
            return
         end if
      end if
      call entering_products(qp, problem, item, sign, qp%q(:qp%s%size), square)

   contains

      subroutine gather(k, signs, items, lead, gram, q)
         integer, value :: k, lead
         real(wp), intent(in) :: signs(k), gram(lead, item)
         integer, intent(in) :: items(k)
         real(wp), intent(out) :: q(k)

         square = gram(item, item)
         q = sign*signs*gram(items, item)
      end subroutine gather

   end subroutine products_with_set

   pure real(wp) function item_product(qp, problem, item, v)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), contiguous, intent(in) :: v(:)

      if (item <= qp%max_pieces) then
         item_product = dot(problem%gradients(:, item), v)
      else if (item <= qp%row_item(qp%max_rows)) then
         item_product = problem%region%row_product(item - qp%max_pieces, v)
      else
         item_product = v(item - qp%bound_item(0))
      end if
   end function item_product

   pure subroutine add_constraint_vector(qp, problem, item, factor, v)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: v(:)

      if (item <= qp%row_item(qp%max_rows)) then
         call problem%region%add_row(item - qp%max_pieces, factor, v)
      else
         v(item - qp%bound_item(0)) = v(item - qp%bound_item(0)) + factor
      end if
   end subroutine add_constraint_vector

   !> q = N'v, for the first size(q) working normals N.
   subroutine working_products(qp, problem, v, q)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: v(:)
      real(wp), contiguous, intent(out) :: q(:)
      integer :: r, k

      k = 0
      do r = 1, size(q)
         if (qp%items(r) > qp%max_pieces) cycle
         k = k + 1
         qp%listed(k) = qp%items(r)
      end do
      call column_products(problem%gradients, qp%listed(:k), v, qp%gathered(:k))
      k = 0
      do r = 1, size(q)
         if (qp%items(r) <= qp%max_pieces) then
            k = k + 1
            q(r) = qp%signs(r)*qp%gathered(k)
         else
            q(r) = qp%signs(r)*item_product(qp, problem, qp%items(r), v)
         end if
      end do
   end subroutine working_products

   !> v = v - N coefficients.
   subroutine subtract_normals(qp, problem, coefficients, v)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), contiguous, intent(in) :: coefficients(:)
      real(wp), contiguous, intent(inout) :: v(:)
      integer :: r, k

      k = 0
      do r = 1, size(coefficients)
         if (qp%items(r) <= qp%max_pieces) then
            k = k + 1
            qp%listed(k) = qp%items(r)
            qp%gathered(k) = -qp%signs(r)*coefficients(r)
         else
            call add_constraint_vector(qp, problem, qp%items(r), -qp%signs(r)*coefficients(r), v)
         end if
      end do
      call add_columns(problem%gradients, qp%listed(:k), qp%gathered(:k), v)
   end subroutine subtract_normals

   !> The pieces' slopes without forming d, for a working set whose columns are known.
   subroutine slopes_from_gram(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem

      call multiply_each(qp%s%size, 1.0_wp, qp%signs, qp%u, qp%gathered)
      call combine_columns(qp%gram, size(qp%gram, 1), qp%s%size, qp%items, qp%gathered, &
                           problem%pieces, qp%slopes)
   end subroutine slopes_from_gram

   pure subroutine multiply_each(k, sign, signs, u, factors)
      integer, value :: k
      real(wp), intent(in) :: sign, signs(k), u(k)
      real(wp), intent(out) :: factors(k)

      factors = sign*signs*u
   end subroutine multiply_each

   !> The aggregate, d and all slopes from the multipliers.
   subroutine form_direction(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem

      call direction_from_multipliers(qp, problem)
      call slopes_from_direction(qp, problem)
   end subroutine form_direction

   subroutine form_aggregate(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem

      if (has_only_pieces(qp)) then
         call multiply_each(qp%s%size, -1.0_wp, qp%signs, qp%u, qp%gathered)
         call combine_columns(problem%gradients, size(problem%gradients, 1), qp%s%size, qp%items, &
                              qp%gathered, qp%n, qp%aggregate)
      else
         qp%aggregate = 0
         call subtract_normals(qp, problem, qp%u(:qp%s%size), qp%aggregate)
      end if
   end subroutine form_aggregate

   !> d alone. All working rows have their images.
   subroutine direction_from_images(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem

      associate (k => qp%s%size)
         call multiply_each(k, 1.0_wp, qp%signs, qp%u, qp%gathered)
         qp%direction = 0
         call qp%images%combine(qp%items(:k), qp%gathered(:k), qp%direction)
      end associate
      call problem%metric%blocked%strike(qp%direction)
   end subroutine direction_from_images

   subroutine direction_from_multipliers(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem

      call form_aggregate(qp, problem)
      if (problem%metric%form == unit_metric) then
         call negate(qp%n, qp%aggregate, qp%direction)
      else
         call problem%metric%apply_unscaled(qp%aggregate, qp%vector, qp%work)
         call negate(qp%n, qp%vector, qp%direction)
      end if
   end subroutine direction_from_multipliers

   subroutine slopes_from_direction(qp, problem)
      type(qp_solver), intent(inout) :: qp
      type(qp_problem), intent(in) :: problem

      call multiply_transposed(problem%gradients, qp%direction, qp%slopes(:problem%pieces))
      if (qp%max_rows > 0) call problem%region%evaluate_rows(qp%direction, qp%row_slopes)
   end subroutine slopes_from_direction

   !> The slacks of the working rows, from the slopes. But for rounding they are zero.
   pure subroutine working_slacks(qp, problem, slacks)
      type(qp_solver), intent(in) :: qp
      type(qp_problem), intent(in) :: problem
      real(wp), intent(out) :: slacks(:)
      integer :: r, item

      do r = 1, size(slacks)
         item = qp%items(r)
         if (item <= qp%max_pieces) then
            slacks(r) = qp%s%z + qp%signs(r)*qp%slopes(item)
         else if (item <= qp%row_item(qp%max_rows)) then
            slacks(r) = qp%signs(r)*qp%row_slopes(item - qp%max_pieces)
         else
            slacks(r) = qp%signs(r)*qp%direction(item - qp%bound_item(0))
         end if
         slacks(r) = slacks(r) + constant_term(qp, problem, item, qp%signs(r))
      end do
   end subroutine working_slacks

end module nonsmooth_qp_products
