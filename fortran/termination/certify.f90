!> Looking for a certificate among the stored cuts, or else for the step that they do not exclude.
!!
!! The cuts prove f >= best_f - level if they have weights w and multipliers with
!!
!!     sum(w g) + normal = 0   and   sum(w (error - level)) + slackness <= 0.
!!
!! With error - level as a further coordinate, that is the shortest vector in a convex hull plus a
!! cone. If it is not 0, it gives a step along which all the cuts fall by `level`. The variables are
!! whitened by the cuts themselves, so a linear change of them changes nothing.
module nonsmooth_certify
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_feasibility, only: is_barrier, nearer_side
   use nonsmooth_kernels, only: add_product, all_finite, multiply, norm
   use nonsmooth_policy, only: largeness
   use nonsmooth_polyhedron, only: is_limit, no_limit
   use nonsmooth_qp, only: give_column, qp_failed, qp_problem, qp_settings, qp_solver, solve_qp
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: error_measure, radius_measure, scales, slope_measure
   use nonsmooth_stationarity, only: constraint_error, cut_error, cut_radius, get_residual
   use nonsmooth_termination_constants, only: rough_tolerance, slope_margin
   use nonsmooth_triangle, only: form_gram, triangle
   use nonsmooth_whitening, only: whitening
   implicit none
   private
   public :: weigh_cuts

   integer, parameter :: of_bound = 1, of_row = 2, of_constraint = 3

   !> One side of a bound, a linear constraint or a nonlinear constraint's cut: normal'd <= room.
   type :: face
      integer :: kind, index, side
      real(wp) :: room
      real(wp) :: length = 1  !! by which its vector was divided
   end type face

contains

   !> It solves a QP from nothing, and leaves its weights and multipliers in the run.
   subroutine weigh_cuts(run, scale, level, least_slope, step, distance, among, is_rough)
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      real(wp), intent(in) :: level
      !> The whitening stops at this share of the slopes. With 1 there is none: the weights aim only
      !! at the limit of the test's slope, and m cuts cost O(n m**2).
      real(wp), intent(in) :: least_slope
      real(wp), contiguous, intent(out) :: step(:)  !! from the best point; 0 if there is none
      real(wp), intent(out) :: distance  !! of the hull from 0; it is 1 if the QP failed
      logical, intent(in), optional :: among(:)  !! the cuts that may have weight; by default all
      logical, intent(in), optional :: is_rough  !! only the weights are wanted, and soon
      real(wp), allocatable, target :: words(:), pieces(:, :), zeros(:)
      real(wp), allocatable :: lengths(:), vector(:), multipliers(:)
      type(face), allocatable :: faces(:)
      type(whitening) :: variables
      type(arena) :: counter, memory
      type(qp_solver) :: qp
      type(qp_problem) :: problem
      type(qp_settings) :: settings
      logical :: holds  ! the method's multipliers, since thousands of faces would take too long
      integer :: j, m, n

      n = run%sizes%n
      m = run%cuts%count
      holds = .false.
      if (present(is_rough)) holds = is_rough .and. run%needs%weighs_cuts .and. largeness(n) > 0
      call scale%choose_x_scale(run)
      allocate (faces(0), vector(n + 1))
      if (.not. holds) call list_faces(run, scale, faces)
      call get_pieces(run, scale, level, holds, pieces, lengths, among)
      call whiten(run, scale, level, least_slope, slope_margin(merge(2, 1, holds)), pieces, faces, &
                  variables)

      call lay_out(counter)
      allocate (words(counter%used), zeros(max(m, n + 1, size(faces) + 1)), source=0.0_wp)
      call memory%lend(words)
      call lay_out(memory)
      do j = 1, m
         call variables%transform(pieces(:n, j))
      end do
      do j = 1, size(faces)
         call get_normal(run, faces(j), vector(:n))
         call variables%transform(vector(:n))
         vector(n + 1) = faces(j)%room
         faces(j)%length = max(norm(vector), tiny(eps))
         call problem%region%set_row(j, vector/faces(j)%length)
      end do
      vector(:) = 0
      vector(n + 1) = 1
      call problem%region%set_row(size(faces) + 1, vector)
      problem%region%row_lower = -no_limit
      problem%region%row_upper = 0
      problem%pieces = m
      problem%gradients => pieces
      problem%values => zeros(:m)
      problem%x => zeros(:n + 1)
      problem%row_values => zeros(:size(faces) + 1)
      if (holds) then
         settings%tolerance = rough_tolerance
         call give_gram(qp, pieces)
      end if
      call solve_qp(qp, problem, settings)

      step = 0
      distance = 1
      if (qp%s%status == qp_failed .or. .not. sum(qp%weights/lengths) > 0) return
      distance = norm(qp%direction)
      run%cuts%weights(:m) = qp%weights/lengths/sum(qp%weights/lengths)
      if (holds) then
         call fit_bound_multipliers(run)
         return
      end if
      multipliers = qp%row_multipliers(:size(faces))/sum(qp%weights/lengths)
      call adopt_multipliers(run, faces, multipliers)
      if (distance < sqrt(eps) .and. least_slope < 1 .and. any(multipliers /= 0)) then
         call refine_multipliers(run, scale, faces, multipliers)
      end if
      step = qp%direction(:n)*stride(pieces, qp%slopes, -qp%direction(n + 1))
      call variables%restore(step)

   contains

      subroutine lay_out(room)
         type(arena), intent(inout) :: room

         call lay_out_region(problem%region, room, n + 1, size(faces) + 1, .false.)
         call qp%lay_out(room, n + 1, m, size(faces) + 1, .false., .true.)
      end subroutine lay_out

   end subroutine weigh_cuts

   !> Each cut's subgradient and its error less the level, over its error plus the level. A cut that
   !! is far away counts as one with a large error.
   subroutine get_pieces(run, scale, level, holds, pieces, lengths, among)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(in) :: level
      logical, intent(in) :: holds  !! the multipliers, which then shift every subgradient alike
      real(wp), allocatable, intent(out) :: pieces(:, :), lengths(:)
      logical, intent(in), optional :: among(:)
      real(wp), allocatable :: normal(:)
      real(wp) :: error, radius_price
      logical :: is_used
      integer :: j, n

      n = run%sizes%n
      allocate (pieces(n + 1, run%cuts%count), lengths(run%cuts%count))
      radius_price = scale%limits(error_measure)/scale%limits(radius_measure)
      if (holds) then
         call get_constraint_terms(run, normal)
         radius_price = merge(level/scale%limits(radius_measure), 0.0_wp, scale%nonconvex /= 0)
      end if
      do j = 1, run%cuts%count
         error = cut_error(run, j)
         if (radius_price > 0) error = max(error, radius_price*cut_radius(run, scale, run%cuts, j))
         lengths(j) = error + level
         pieces(n + 1, j) = (error - level)/lengths(j)
         pieces(:n, j) = run%cuts%subgradients(:, j)
         if (holds) pieces(:n, j) = pieces(:n, j) + normal
         if (holds .and. run%region%bounded) where (run%bound_multipliers /= 0) pieces(:n, j) = 0
         pieces(:n, j) = pieces(:n, j)/lengths(j)
         is_used = all_finite(pieces(:, j))
         if (present(among)) is_used = is_used .and. among(j)
         if (is_used) cycle
         pieces(:n, j) = 0
         pieces(n + 1, j) = 1
      end do
   end subroutine get_pieces

   !> The multipliers' sum of the normals of rows and nonlinear constraints.
   subroutine get_constraint_terms(run, normal)
      class(run_state), intent(in) :: run
      real(wp), allocatable, intent(out) :: normal(:)

      allocate (normal(run%sizes%n))
      associate (cuts => run%constraint_cuts)
         call multiply(cuts%subgradients(:, :cuts%count), cuts%weights(:cuts%count), normal)
      end associate
      call run%region%add_rows(run%row_multipliers, normal)
   end subroutine get_constraint_terms

   !> The bounds that have a multiplier take up what slope they can.
   subroutine fit_bound_multipliers(run)
      class(run_state), intent(inout) :: run
      real(wp), allocatable :: slope(:)

      if (.not. run%region%bounded) return
      call get_constraint_terms(run, slope)
      call add_product(run%cuts%subgradients(:, :run%cuts%count), &
                       run%cuts%weights(:run%cuts%count), slope)
      where (run%bound_multipliers > 0) run%bound_multipliers = max(-slope, 0.0_wp)
      where (run%bound_multipliers < 0) run%bound_multipliers = min(-slope, 0.0_wp)
   end subroutine fit_bound_multipliers

   !> All columns at once cost less than those that come in, one by one.
   subroutine give_gram(qp, pieces)
      type(qp_solver), intent(inout) :: qp
      real(wp), contiguous, intent(in) :: pieces(:, :)
      real(wp), allocatable, target :: words(:)
      real(wp), allocatable :: products(:)
      type(triangle) :: gram
      integer :: j

      call form_gram(pieces, words, gram)
      allocate (products(size(pieces, 2)))
      do j = 1, size(products)
         call gram%get_row(j, products)
         call give_column(qp, j, products)
      end do
   end subroutine give_gram

   !> The multiple of the QP's direction at which all the cuts are below the level, with some to
   !! spare; 0 if they never are.
   pure real(wp) function stride(pieces, slopes, homogeneous)
      real(wp), intent(in) :: pieces(:, :), slopes(:)
      real(wp), intent(in) :: homogeneous  !! minus the direction's last coordinate
      real(wp), parameter :: spare = 1.5_wp
      integer :: j

      stride = 0
      if (any(slopes >= 0)) return
      do j = 1, size(slopes)
         associate (above => -pieces(size(pieces, 1), j))
            if (above > 0) stride = max(stride, spare*above/(above*homogeneous - slopes(j)))
         end associate
      end do
      if (homogeneous > 0) stride = min(stride, 1/homogeneous)
   end function stride

   !> In the new variables, a step of 1 changes no cut by more than its error plus the level.
   subroutine whiten(run, scale, level, least_slope, margin, pieces, faces, variables)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(in) :: level, least_slope, margin, pieces(:, :)
      type(face), intent(in) :: faces(:)
      type(whitening), intent(out) :: variables
      real(wp), allocatable :: slopes(:), negligible(:), vector(:)
      real(wp) :: force
      integer :: j

      associate (n => run%sizes%n)
         allocate (slopes(n), negligible(n), vector(n))
         negligible(:) = margin*scale%limits(slope_measure) &
                         /level/sqrt(real(n, wp))/scale%x_scale
         if (least_slope >= 1) then
            call variables%begin(negligible)
            return
         end if
         slopes(:) = scale%f_scale/level/scale%x_scale
         do j = 1, size(pieces, 2)
            slopes(:) = max(slopes, abs(pieces(:n, j)))
         end do
         call variables%begin(min(negligible, least_slope*slopes))
         do j = 1, size(pieces, 2)
            call variables%add(pieces(:n, j))
         end do
         do j = 1, size(faces)
            call get_normal(run, faces(j), vector)
            force = maxval(abs(vector)/max(slopes, tiny(eps)))  ! the room that is worth the level
            if (force > 0) call variables%add(vector/(faces(j)%room + force))
         end do
      end associate
   end subroutine whiten

   subroutine list_faces(run, scale, faces)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      type(face), allocatable, intent(out) :: faces(:)
      integer :: j, k, side, count

      associate (region => run%region, cuts => run%constraint_cuts)
         allocate (faces(2*(size(run%bound_multipliers) + region%rows + cuts%count)))
         count = 0
         do j = 1, size(run%bound_multipliers)
            call add_sides(of_bound, region%lower(j), run%best_x(j), region%upper(j))
         end do
         do j = 1, region%rows
            call add_sides(of_row, region%row_lower(j), region%row_product(j, run%best_x), &
                           region%row_upper(j))
         end do
         do j = 1, cuts%count
            k = cuts%owners(j)
            if (k == 0) cycle
            associate (own => cuts%owners(:cuts%count) == k, weights => cuts%weights(:cuts%count))
               side = nearer_side(run, k, run%best_constraints(k))
               if (run%constraint_lower(k) < run%constraint_upper(k)) then
                  if (is_barrier(run, k, side)) call add_cut()
               else if (sum(weights, own) /= 0) then  ! both signs would combine to no subgradient
                  side = merge(1, -1, sum(weights, own) > 0)
                  call add_cut()
               else if (j == maxloc(cuts%sources(:cuts%count), 1, own)) then
                  do side = -1, 1, 2
                     call add_cut()
                  end do
               end if
            end associate
         end do
      end associate
      faces = faces(:count)

   contains

      subroutine add_sides(kind, lower, value, upper)
         integer, intent(in) :: kind
         real(wp), intent(in) :: lower, value, upper

         do side = -1, 1, 2
            if (.not. is_limit(merge(upper, lower, side > 0))) cycle
            count = count + 1
            faces(count) = face(kind, j, side, &
                                max(side*(merge(upper, lower, side > 0) - value), 0.0_wp))
         end do
      end subroutine add_sides

      !> The test weighs a constraint's radius by its share in the residual, or in the unit of f.
      subroutine add_cut()
         real(wp) :: room

         room = sum(abs(run%constraint_cuts%subgradients(:, j))*scale%x_scale) &
                *cut_radius(run, scale, run%constraint_cuts, j)/scale%limits(radius_measure) &
                *scale%limits(error_measure)/max(scale%f_scale, scale%s%widest, tiny(room))
         count = count + 1
         faces(count) = face(of_constraint, j, side, max(constraint_error(run, j, side), room))
      end subroutine add_cut

   end subroutine list_faces

   subroutine get_normal(run, which, normal)
      class(run_state), intent(in) :: run
      type(face), intent(in) :: which
      real(wp), contiguous, intent(out) :: normal(:)

      select case (which%kind)
      case (of_bound)
         normal = 0
         normal(which%index) = 1
      case (of_row)
         call run%region%get_row(which%index, normal)
      case default
         normal = run%constraint_cuts%subgradients(:, which%index)
      end select
      normal = which%side*normal
   end subroutine get_normal

   subroutine adopt_multipliers(run, faces, multipliers)
      class(run_state), intent(inout) :: run
      type(face), intent(in) :: faces(:)
      real(wp), intent(in) :: multipliers(:)
      real(wp) :: multiplier
      integer :: j

      run%bound_multipliers = 0
      run%row_multipliers = 0
      run%constraint_cuts%weights = 0
      do j = 1, size(faces)
         if (multipliers(j) == 0) cycle
         multiplier = faces(j)%side*multipliers(j)/faces(j)%length
         associate (k => faces(j)%index)
            select case (faces(j)%kind)
            case (of_bound)
               run%bound_multipliers(k) = run%bound_multipliers(k) + multiplier
            case (of_row)
               run%row_multipliers(k) = run%row_multipliers(k) + multiplier
            case default
               run%constraint_cuts%weights(k) = multiplier
            end select
         end associate
      end do
      call run%cuts%stamp_weighted(run%evaluations)
      call run%constraint_cuts%stamp_weighted(run%evaluations)
   end subroutine adopt_multipliers

   !> Where large normals cancel to a small slope, the whitening has magnified their rounding, and
   !! the QP leaves that in the residual. A step of iterative refinement takes it out, by the least
   !! relative change of the multipliers.
   subroutine refine_multipliers(run, scale, faces, multipliers)
      class(run_state), intent(inout) :: run
      type(scales), intent(in) :: scale
      type(face), intent(in) :: faces(:)
      real(wp), intent(inout) :: multipliers(:)  !! which the run has adopted
      real(wp), parameter :: ridge = 1.0e-4_wp  !! of the slopes
      real(wp), allocatable :: residual(:), vector(:), slopes(:)
      type(whitening) :: forces
      integer :: j

      allocate (residual(run%sizes%n), vector(run%sizes%n), slopes(run%sizes%n))
      call get_residual(run, scale, residual, vector, slopes)
      call forces%begin(ridge*slopes)
      do j = 1, size(faces)
         if (multipliers(j) == 0) cycle
         call get_normal(run, faces(j), vector)
         call forces%add(vector*(multipliers(j)/faces(j)%length))
      end do
      call forces%transform(residual)
      call forces%restore(residual)
      if (.not. all_finite(residual)) return
      do j = 1, size(faces)
         if (multipliers(j) == 0) cycle
         call get_normal(run, faces(j), vector)
         associate (share => dot_product(vector, residual)*(multipliers(j)/faces(j)%length))
            multipliers(j) = multipliers(j)*max(1 - share, 0.0_wp)
         end associate
      end do
      call adopt_multipliers(run, faces, multipliers)
   end subroutine refine_multipliers

end module nonsmooth_certify
