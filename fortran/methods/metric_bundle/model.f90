!> The cutting-plane model around a centre, in the metric H = scale L L'.
!!
!! The cuts are those of the run's store. Every change to L is of rank two, and the QP's products
!! and the cuts' distances follow it, so an iteration costs O(n**2).
module nonsmooth_metric_model
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_dilation, only: dilate, dilation, find_dilations
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: copy, dot, multiply, multiply_transposed, multiply_two_transposed, &
                                norm
   use nonsmooth_metric, only: root_metric
   use nonsmooth_metric_axes, only: axis_survey
   use nonsmooth_polyhedron, only: is_limit, polyhedron
   use nonsmooth_qp, only: add_to_metric, give_image, merge_pieces, metric_changed, &
                           piece_changed, qp_problem, qp_settings, qp_solver, solve_qp
   use nonsmooth_run, only: run_state
   use nonsmooth_whitening, only: whitening
   implicit none
   private
   public :: cut_model

   real(wp), parameter :: qp_tolerance = 1.0e-3_wp

   type :: model_scalars
      real(wp) :: decrease  !! that the model predicts for `step`
      real(wp) :: square  !! of the step's length in the metric; it has the units of f
      real(wp) :: wear  !! by which the last change's squared length has shrunk since L was diagonal
      integer :: updates  !! since the QP's products were last computed afresh
   end type model_scalars

   type :: cut_model
      type(model_scalars), pointer :: s => null()
      real(wp), pointer :: scale => null()
      real(wp), pointer, contiguous :: root(:, :) => null()  !! L
      real(wp), pointer, contiguous :: centre(:) => null(), step(:) => null()
      real(wp), pointer, contiguous :: aggregate(:) => null()  !! step = -H aggregate
      real(wp), pointer, contiguous :: lengths(:) => null()  !! that diagonal; 0 if there was none

      ! For each cut, with y its point.
      real(wp), pointer, contiguous :: values(:) => null()  !! at the centre
      real(wp), pointer, contiguous :: squares(:) => null()  !! of inverse(L) (y - centre)
      real(wp), pointer, contiguous :: slopes(:) => null()  !! its change over the step
      real(wp), pointer, contiguous :: levels(:) => null()  !! minus its error; set before `solve`

      type(axis_survey) :: survey
      type(qp_solver) :: qp
      type(qp_problem) :: problem
      type(polyhedron) :: linear  !! the rows whose limits are on the point, not on the step
      logical :: x_is_feasible = .true.
      real(wp) :: least_factor = 0  !! of a dilation, beyond the usual limit; set before `learn`
      real(wp), pointer, contiguous :: vectors(:, :) => null(), lists(:, :) => null()  !! scratch
   contains
      ! These depend on the form in which the metric is kept.
      procedure :: lay_out_metric, pose, solve, learn, find_axes, dilate_metric
      procedure :: set_diagonal, rescale_metric, set_root, scale_variables
      procedure, non_overridable :: lay_out, take_step, add_cut, reshape, solve_posed
      procedure, non_overridable :: make_diagonal, renew_values, refresh, merge_cuts, step_to
      procedure, non_overridable :: has_overlooked, whiten, adopt_root, dilate_axes
      procedure, non_overridable :: forget_products, guess_squares
   end type cut_model

contains

   subroutine lay_out(self, memory, n, cuts, rows, bounded, largeness)
      class(cut_model), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, cuts, rows
      logical, intent(in) :: bounded
      real(wp), intent(in) :: largeness  !! the weight of what only many variables need

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%scale, "metric_scale")
      call memory%take(self%centre, n)
      call memory%take(self%step, n)
      call memory%take(self%aggregate, n)
      call memory%take(self%lengths, n)
      call memory%take(self%values, cuts)
      call memory%take(self%squares, cuts)
      call memory%take(self%slopes, cuts)
      call memory%take(self%levels, cuts)
      call memory%take(self%vectors, n, 7)
      call memory%take(self%lists, cuts, 5)
      call memory%take(self%problem%row_values, rows)
      ! Linear constraints mix the axes.
      call self%survey%lay_out(memory, n, largeness)
      call self%lay_out_metric(memory, n, cuts, rows, bounded)
   end subroutine lay_out

   subroutine lay_out_metric(self, memory, n, cuts, rows, bounded)
      class(cut_model), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, cuts, rows
      logical, intent(in) :: bounded

      call memory%take(self%root, n, n, "metric_root")
      call self%qp%lay_out(memory, n, cuts, rows, bounded, cache_gram=.true.)
   end subroutine lay_out_metric

   !> Point the QP at the run's cuts and region. Every step begins with this.
   subroutine pose(self, run)
      class(cut_model), intent(inout) :: self
      class(run_state), intent(in) :: run

      self%problem%pieces = run%cuts%count
      self%problem%gradients => run%cuts%subgradients
      self%problem%values => self%levels
      self%problem%metric%form = root_metric
      self%problem%metric%matrix => self%root
      self%problem%region = run%region
      self%linear = run%region
      self%problem%x => self%centre
   end subroutine pose

   !> The step that minimizes the highest cut plus half its squared length.
   subroutine solve(self)
      class(cut_model), intent(inout) :: self

      call self%solve_posed()
   end subroutine solve

   subroutine solve_posed(self)
      class(cut_model), intent(inout) :: self
      integer :: m

      m = self%problem%pieces
      if (self%s%updates > 8*size(self%centre) + 20) call self%refresh()
      self%problem%metric%scale = self%scale
      call self%linear%evaluate_rows(self%centre, self%problem%row_values)
      call solve_qp(self%qp, self%problem, qp_settings(tolerance=qp_tolerance, &
                                                       x_is_feasible=self%x_is_feasible))
      call copy(self%qp%direction, self%step)
      call copy(self%qp%aggregate, self%aggregate)
      call copy(self%qp%slopes(:m), self%slopes(:m))
      self%s%decrease = -self%qp%s%level
      self%s%square = max(-dot(self%step, self%aggregate), 0.0_wp)
   end subroutine solve_posed

   !> The end of the step, exactly on the bounds that stop it.
   pure subroutine step_to(self, x)
      class(cut_model), intent(in) :: self
      real(wp), contiguous, intent(out) :: x(:)

      x = self%centre + self%step
      if (.not. self%linear%bounded) return
      where (self%qp%bound_multipliers > 0 .and. is_limit(self%linear%upper)) x = self%linear%upper
      where (self%qp%bound_multipliers < 0 .and. is_limit(self%linear%lower)) x = self%linear%lower
   end subroutine step_to

   !> The slot has been overwritten by a cut from the end of the step.
   subroutine add_cut(self, cuts, slot)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      integer, intent(in) :: slot

      call piece_changed(self%qp, slot)
      self%problem%pieces = cuts%count
      self%values(slot) = cuts%value_at(slot, self%centre)
      self%slopes(slot) = dot(cuts%subgradients(:, slot), self%step)
      self%squares(slot) = self%scale*self%s%square
   end subroutine add_cut

   !> The store has merged cut `from` into another, and the next cut will overwrite it.
   subroutine merge_cuts(self, into, from, share)
      class(cut_model), intent(inout) :: self
      integer, intent(in) :: into, from
      real(wp), intent(in) :: share

      self%values(into) = (1 - share)*self%values(into) + share*self%values(from)
      self%squares(into) = (1 - share)*self%squares(into) + share*self%squares(from)
      self%slopes(into) = (1 - share)*self%slopes(into) + share*self%slopes(from)
      call merge_pieces(self%qp, into, from, share)
   end subroutine merge_cuts

   !> Update the metric from the change of subgradient over the step, and move if it is serious.
   subroutine learn(self, cuts, change, serious, x)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: change(:), x(:)  !! x is the end of the step
      logical, intent(in) :: serious

      call self%reshape(cuts, change, serious, x)
   end subroutine learn

   subroutine reshape(self, cuts, change, serious, x)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: change(:), x(:)
      logical, intent(in) :: serious
      type(dilation) :: axes(2)
      real(wp) :: a, b, square
      integer :: i, k, m

      m = cuts%count
      associate (image => self%vectors(:, 3), offsets_w => self%lists(:m, 1), &
                 offsets_z => self%lists(:m, 2), slopes_w => self%lists(:m, 3))
         call multiply_two_transposed(cuts%points, change, self%aggregate, offsets_w, offsets_z)
         if (serious) call self%take_step(offsets_z, x)
         offsets_z = dot(self%centre, self%aggregate) - offsets_z
         offsets_w = offsets_w - dot(self%centre, change)
         call self%find_axes(change, serious, axes)
         if (all(axes%factor == 1)) return
         axes%factor = max(axes%factor, self%least_factor)
         if (self%survey%weight > 0) then
            square = dot(change, image)
            call self%survey%note(cuts, change, image, square)
            self%s%wear = sum((self%lengths*change)**2)/square
         end if

         call multiply_transposed(cuts%subgradients, image, slopes_w)
         ! The new subgradient is change + aggregate, so its products are at hand.
         if (self%problem%region%rows == 0) then
            self%lists(:m, 4) = slopes_w - self%slopes(:m)/self%scale
            if (self%qp%images%is_kept()) self%vectors(:, 4) = image - self%step/self%scale
            call give_image(self%qp, self%problem, cuts%newest, self%vectors(:, 4), &
                            self%lists(:m, 4))
         end if
         do k = 1, 2
            a = axes(k)%of_change
            b = axes(k)%of_step
            !$omp simd
            do i = 1, size(x)
               self%vectors(i, 5 + k) = a*image(i) + (b/self%scale)*self%step(i)
            end do
            do i = 1, m
               self%lists(i, 3 + k) = a*slopes_w(i) + (b/self%scale)*self%slopes(i)
               self%squares(i) = max(self%squares(i) + (1/axes(k)%factor**2 - 1) &
                                     *(a*offsets_w(i) + b*offsets_z(i))**2, 0.0_wp)
            end do
         end do
      end associate
      call self%dilate_metric(axes)
      call add_to_metric(self%qp, self%problem, axes%factor**2 - 1, self%vectors(:, 6:7), &
                         self%lists(:, 4:5))
      self%s%updates = self%s%updates + 1
   end subroutine reshape

   !> After `learn`.
   subroutine dilate_axes(self)
      class(cut_model), intent(inout) :: self
      real(wp), allocatable :: factors(:)

      call self%survey%conclude(factors)
      if (.not. allocated(factors)) return
      call self%scale_variables(factors)
      self%lengths = factors*self%lengths
      call metric_changed(self%qp)
   end subroutine dilate_axes

   !> L = diag(factors) L.
   subroutine scale_variables(self, factors)
      class(cut_model), intent(inout) :: self
      real(wp), contiguous, intent(in) :: factors(:)
      integer :: j

      do j = 1, size(factors)
         self%root(:, j) = factors*self%root(:, j)
      end do
   end subroutine scale_variables

   !> If there is a dilation, the third scratch vector becomes L L' change.
   subroutine find_axes(self, change, serious, axes)
      class(cut_model), intent(inout) :: self
      real(wp), contiguous, intent(in) :: change(:)
      logical, intent(in) :: serious
      type(dilation), intent(out) :: axes(2)

      call find_dilations(self%root, change, self%aggregate, serious, self%vectors(:, 1), &
                          self%vectors(:, 2), self%vectors(:, 3), axes)
   end subroutine find_axes

   !> The last two scratch vectors are L times the axes.
   subroutine dilate_metric(self, axes)
      class(cut_model), intent(inout) :: self
      type(dilation), intent(in) :: axes(2)

      call dilate(self%root, axes, self%vectors(:, 1), self%vectors(:, 2), self%vectors(:, 6:7), &
                  self%vectors(:, 4:5))
   end subroutine dilate_metric

   subroutine take_step(self, heights, x)
      class(cut_model), intent(inout) :: self
      real(wp), intent(in) :: heights(:)  !! the products of the cuts' points with the aggregate
      real(wp), intent(in) :: x(:)
      real(wp) :: shift
      integer :: m

      m = size(heights)
      shift = self%s%square - 2*dot(self%centre, self%aggregate)
      self%squares(:m) = max(self%squares(:m) + self%scale*(2*heights + shift), 0.0_wp)
      self%values(:m) = self%values(:m) + self%slopes(:m)
      self%centre = x
   end subroutine take_step

   !> Forget the metric: L becomes the diagonal matrix of `lengths`.
   subroutine make_diagonal(self, cuts, lengths)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), intent(in) :: lengths(:)
      integer :: j

      call self%set_diagonal(lengths)
      self%lengths = lengths
      self%s%wear = 0
      do j = 1, cuts%count
         self%squares(j) = sum(((cuts%points(:, j) - self%centre)/lengths)**2)
      end do
      call self%forget_products()
   end subroutine make_diagonal

   !> The step rises on this cut, so the QP could not tell it from a combination of the others.
   pure logical function has_overlooked(self, slot, least)
      class(cut_model), intent(in) :: self
      integer, intent(in) :: slot
      real(wp), intent(in) :: least  !! rise that is no rounding error

      has_overlooked = slot > 0 .and. size(self%root) > 0
      if (has_overlooked) has_overlooked = self%slopes(slot) + self%levels(slot) > least
   end function has_overlooked

   !> Dilate L until the subgradients point every way. A QP on their products sees only half of
   !! their digits, and the secants teach nothing while it is blind. This is O(n**3).
   subroutine whiten(self, cuts, f, normals)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), intent(in) :: f  !! at the centre
      real(wp), contiguous, intent(in), optional :: normals(:, :)  !! that count like subgradients
      real(wp), parameter :: most_dilation = 1.0e4_wp
      type(whitening) :: variables
      integer :: j

      associate (n => size(self%centre), m => cuts%count, vector => self%vectors(:, 1))
         vector = 1/most_dilation
         call variables%begin(vector)
         call add_directions(cuts%subgradients(:, :m), vector)
         if (present(normals)) call add_directions(normals, vector)
         do j = 1, n
            if (is_interrupted(n)) exit
            vector = self%root(j, :)
            call variables%transform(vector)
            self%root(j, :) = vector
         end do
         call multiply_transposed(self%root, self%aggregate, vector)
         if (norm(vector) > 0) self%scale = min(self%scale, self%s%square/norm(vector)**2)
         self%squares(:m) = min(self%squares(:m), self%scale*abs(f - self%values(:m)))
      end associate
      call self%forget_products()

   contains

      subroutine add_directions(columns, vector)
         real(wp), contiguous, intent(in) :: columns(:, :)
         real(wp), contiguous, intent(out) :: vector(:)
         integer :: k

         do k = 1, size(columns, 2)
            if (is_interrupted(size(vector))) return
            call multiply_transposed(self%root, columns(:, k), vector)
            if (norm(vector) > 0) call variables%add(vector/norm(vector))
         end do
      end subroutine add_directions

   end subroutine whiten

   !> Forget the metric for another, in which the lowest cut has the length 1.
   subroutine adopt_root(self, cuts, root, f)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(inout) :: root(:, :)  !! it is rescaled
      real(wp), intent(in) :: f  !! at the centre

      call multiply_transposed(root, cuts%subgradients(:, cuts%lowest()), self%vectors(:, 1))
      if (norm(self%vectors(:, 1)) > 0) root = root/norm(self%vectors(:, 1))
      call self%set_root(root)
      self%lengths = 0
      self%s%wear = 0
      call self%guess_squares(cuts, f)
      call self%forget_products()
   end subroutine adopt_root

   subroutine set_root(self, root)
      class(cut_model), intent(inout) :: self
      real(wp), contiguous, intent(in) :: root(:, :)

      self%root = root
   end subroutine set_root

   subroutine set_diagonal(self, lengths)
      class(cut_model), intent(inout) :: self
      real(wp), intent(in) :: lengths(:)
      integer :: j

      self%root = 0
      do j = 1, size(lengths)
         self%root(j, j) = lengths(j)
      end do
   end subroutine set_diagonal

   !> L = factor L.
   subroutine rescale_metric(self, factor)
      class(cut_model), intent(inout) :: self
      real(wp), intent(in) :: factor

      self%root = factor*self%root
   end subroutine rescale_metric

   !> The values at the centre, free of the rounding errors that the steps have added up.
   subroutine renew_values(self, cuts)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      integer :: j

      do j = 1, cuts%count
         self%values(j) = cuts%value_at(j, self%centre)
      end do
   end subroutine renew_values

   !> Have the QP compute its products afresh, with L brought back to the size at which they are
   !! near 1. This is O(n**3), but comes once in several n iterations.
   subroutine refresh(self)
      class(cut_model), intent(inout) :: self
      real(wp) :: length
      integer :: k

      k = self%qp%s%size
      length = maxval(self%qp%lengths(:k), self%qp%items(:k) <= self%qp%max_pieces)
      if (length > 0) then
         call self%rescale_metric(1/length)
         self%squares = self%squares*length**2
         self%scale = self%scale*length**2
      end if
      call self%forget_products()
   end subroutine refresh

   subroutine forget_products(self)
      class(cut_model), intent(inout) :: self

      call metric_changed(self%qp)
      self%s%updates = 0
   end subroutine forget_products

   !> In a metric that was not learned step by step, a cut's error stands in for its distance.
   subroutine guess_squares(self, cuts, f)
      class(cut_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), intent(in) :: f  !! at the centre

      self%squares(:cuts%count) = self%scale*abs(f - self%values(:cuts%count))
   end subroutine guess_squares

end module nonsmooth_metric_model
