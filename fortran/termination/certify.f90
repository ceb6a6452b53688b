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
   use nonsmooth_cholesky, only: add_rank_one
   use nonsmooth_feasibility, only: is_barrier, nearer_side
   use nonsmooth_kernels, only: all_finite, norm, solve_lower, solve_lower_transposed
   use nonsmooth_polyhedron, only: is_limit, no_limit
   use nonsmooth_qp, only: qp_failed, qp_problem, qp_settings, qp_solver, solve_qp
   use nonsmooth_region_layout, only: lay_out_region
   use nonsmooth_run, only: run_state
   use nonsmooth_scales, only: error_measure, radius_measure, scales, slope_measure
   use nonsmooth_stationarity, only: constraint_error, cut_error, cut_radius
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
   subroutine weigh_cuts(run, scale, level, least_slope, step, distance, among)
      class(run_state), intent(inout) :: run
      type(scales), intent(inout) :: scale
      real(wp), intent(in) :: level
      !> The whitening stops at this share of the slopes. With 1 there is none, and the weights aim
      !! only at the limit of the test's slope.
      real(wp), intent(in) :: least_slope
      real(wp), contiguous, intent(out) :: step(:)  !! from the best point; 0 if there is none
      real(wp), intent(out) :: distance  !! of the hull from 0; it is 1 if the QP failed
      logical, intent(in), optional :: among(:)  !! the cuts that may have weight; by default all
      real(wp), allocatable, target :: words(:), pieces(:, :), zeros(:)
      real(wp), allocatable :: lengths(:), vector(:), factor(:, :)
      type(face), allocatable :: faces(:)
      type(arena) :: counter, memory
      type(qp_solver) :: qp
      type(qp_problem) :: problem
      logical :: is_used
      integer :: j, m, n

      n = run%sizes%n
      m = run%cuts%count
      call scale%choose_x_scale(run)
      call list_faces(run, scale, faces)
      allocate (pieces(n + 1, m), lengths(m), vector(n + 1))
      do j = 1, m
         pieces(n + 1, j) = max(cut_error(run, j), scale%limits(error_measure) &
                                *cut_radius(run, scale, run%cuts, j)/scale%limits(radius_measure))
         lengths(j) = pieces(n + 1, j) + level
         pieces(n + 1, j) = (pieces(n + 1, j) - level)/lengths(j)
         pieces(:n, j) = run%cuts%subgradients(:, j)/lengths(j)
         is_used = all_finite(pieces(:, j))
         if (present(among)) is_used = is_used .and. among(j)
         if (.not. is_used) pieces(:, j) = [spread(0.0_wp, 1, n), 1.0_wp]
      end do
      call whiten(run, scale, level, least_slope, pieces, faces, factor)

      call lay_out(counter)
      allocate (words(counter%used), zeros(max(m, n + 1, size(faces) + 1)), source=0.0_wp)
      call memory%lend(words)
      call lay_out(memory)
      do j = 1, m
         call solve_lower(factor, pieces(:n, j), unit=.false.)
      end do
      do j = 1, size(faces)
         call get_normal(run, faces(j), vector(:n))
         call solve_lower(factor, vector(:n), unit=.false.)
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
      call solve_qp(qp, problem, qp_settings())

      step = 0
      distance = 1
      if (qp%s%status == qp_failed .or. .not. sum(qp%weights/lengths) > 0) return
      distance = norm(qp%direction)
      call adopt(run, faces, qp%weights/lengths, qp%row_multipliers)
      step = qp%direction(:n)*stride(pieces, qp%slopes, -qp%direction(n + 1))
      call solve_lower_transposed(factor, step, unit=.false.)

   contains

      subroutine lay_out(room)
         type(arena), intent(inout) :: room

         call lay_out_region(problem%region, room, n + 1, size(faces) + 1, .false.)
         call qp%lay_out(room, n + 1, m, size(faces) + 1, .false., .true.)
      end subroutine lay_out

   end subroutine weigh_cuts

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
   subroutine whiten(run, scale, level, least_slope, pieces, faces, factor)
      class(run_state), intent(in) :: run
      type(scales), intent(in) :: scale
      real(wp), intent(in) :: level, least_slope, pieces(:, :)
      type(face), intent(in) :: faces(:)
      real(wp), allocatable, intent(out) :: factor(:, :)  !! the new variables are its transpose's
      real(wp), parameter :: margin = 0.1_wp
      real(wp), dimension(run%sizes%n) :: slopes, negligible, vector
      real(wp) :: force
      integer :: j

      associate (n => run%sizes%n)
         slopes = scale%f_scale/level/scale%x_scale
         do j = 1, size(pieces, 2)
            slopes = max(slopes, abs(pieces(:n, j)))
         end do
         negligible = margin*scale%limits(slope_measure)/level/sqrt(real(n, wp))/scale%x_scale
         if (least_slope < 1) negligible = min(negligible, least_slope*slopes)
         allocate (factor(n, n), source=0.0_wp)
         do j = 1, n
            factor(j, j) = max(negligible(j), sqrt(tiny(eps)))
         end do
         if (least_slope >= 1) return
         do j = 1, size(pieces, 2)
            vector = pieces(:n, j)
            call add_rank_one(factor, vector)
         end do
         do j = 1, size(faces)
            call get_normal(run, faces(j), vector)
            force = maxval(abs(vector)/max(slopes, tiny(eps)))  ! the room that is worth the level
            if (force == 0) cycle
            vector = vector/(faces(j)%room + force)
            call add_rank_one(factor, vector)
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

   !> Scale the solution so that the weights of f's cuts have the sum 1.
   subroutine adopt(run, faces, weights, multipliers)
      class(run_state), intent(inout) :: run
      type(face), intent(in) :: faces(:)
      real(wp), intent(in) :: weights(:), multipliers(:)
      real(wp) :: multiplier
      integer :: j

      run%cuts%weights(:size(weights)) = weights/sum(weights)
      run%bound_multipliers = 0
      run%row_multipliers = 0
      run%constraint_cuts%weights = 0
      do j = 1, size(faces)
         if (multipliers(j) == 0) cycle
         multiplier = faces(j)%side*multipliers(j)/faces(j)%length/sum(weights)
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
   end subroutine adopt

end module nonsmooth_certify
