!> The metric H = scale L L' of the method for sums. L is diagonal until its shape is learned.
module nonsmooth_term_metric
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_dilation, only: dilate, dilation, find_dilations
   use nonsmooth_kernels, only: multiply, multiply_transposed, norm
   use nonsmooth_metric, only: diagonal_metric, metric, root_metric
   use nonsmooth_policy, only: most_dense_sum
   use nonsmooth_term_constants, only: trend_gain, trend_memory, volume_kept
   use nonsmooth_term_cuts, only: term_cuts
   implicit none
   private
   public :: term_metric

   type :: term_metric
      real(wp), pointer :: scale => null()
      integer, pointer :: is_dense => null()
      real(wp), pointer, contiguous :: units(:) => null()  !! L, or its start if it is dense
      real(wp), pointer, contiguous :: diagonal(:) => null()  !! of L L'
      real(wp), pointer, contiguous :: root(:, :) => null()  !! L, if it is dense
      real(wp), pointer, contiguous :: trend(:) => null()  !! of the serious steps, in those units
   contains
      procedure, non_overridable :: lay_out, view, make_diagonal, make_dense, learn
      procedure, non_overridable :: measure_start, follow_trend, adopt_root
   end type term_metric

contains

   subroutine lay_out(self, memory, n)
      class(term_metric), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call memory%take(self%scale, "term_scale")
      call memory%take(self%is_dense, "term_is_dense")
      call memory%take(self%units, n, "term_units")
      call memory%take(self%diagonal, n, "term_diagonal")
      call memory%take(self%trend, n)
      call memory%take(self%root, n, merge(n, 0, n <= most_dense_sum), "term_root")
   end subroutine lay_out

   !> As the subproblem takes it.
   type(metric) function view(self, lengthening)
      class(term_metric), intent(in) :: self
      real(wp), intent(in) :: lengthening

      view%form = merge(root_metric, diagonal_metric, self%is_dense /= 0)
      view%scale = lengthening*self%scale
      view%diagonal => self%diagonal
      view%matrix => self%root
   end function view

   subroutine make_diagonal(self, units, cuts)
      class(term_metric), intent(inout) :: self
      real(wp), intent(in) :: units(:)
      type(term_cuts), intent(inout) :: cuts
      integer :: p

      self%is_dense = 0
      self%units = units
      self%diagonal = units**2
      do p = 1, merge(size(cuts%users), 0, cuts%centre > 0)
         if (cuts%users(p) == 0) cycle
         cuts%squares(p) = sum(((cuts%points(:, p) - cuts%points(:, cuts%centre))/units)**2)
      end do
   end subroutine make_diagonal

   !> The lengths of the first subgradient, which is taken as 1 if it has none, and of the start.
   subroutine measure_start(self, cuts, x, g, slope, length)
      class(term_metric), intent(inout) :: self
      type(term_cuts), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: x(:), g(:)
      real(wp), intent(out) :: slope, length

      call self%make_diagonal((self%units), cuts)
      slope = norm(self%units*g)
      if (.not. (slope > 0 .and. slope < huge(slope))) slope = 1
      length = norm(x/self%units)
   end subroutine measure_start

   !> After a serious step in a diagonal metric. The units' geometric mean stays.
   subroutine follow_trend(self, cuts, step)
      class(term_metric), intent(inout) :: self
      type(term_cuts), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: step(:)
      real(wp), allocatable :: moves(:), gains(:)
      real(wp) :: length

      allocate (moves, source=step/self%units)
      length = norm(moves)/sqrt(real(size(step), wp))
      if (.not. (length > 0 .and. length < huge(length))) return
      allocate (gains, source=trend_gain/2*tanh(moves/length*self%trend))
      self%trend = trend_memory*self%trend + (1 - trend_memory)*moves/length
      call self%make_diagonal(self%units*exp(gains - sum(gains)/size(gains)), cuts)
   end subroutine follow_trend

   !> If there is room.
   subroutine make_dense(self)
      class(term_metric), intent(inout) :: self
      integer :: i

      if (self%is_dense /= 0 .or. size(self%root) == 0) return
      self%is_dense = 1
      self%root = 0
      do i = 1, size(self%units)
         self%root(i, i) = self%units(i)
      end do
   end subroutine make_dense

   !> Forget the shape for another.
   subroutine adopt_root(self, cuts, root, aggregate, square)
      class(term_metric), intent(inout) :: self
      type(term_cuts), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: root(:, :), aggregate(:)
      real(wp), intent(in) :: square  !! that the step along the aggregate is to have
      real(wp), allocatable :: image(:)

      self%is_dense = 1
      self%root = root
      self%diagonal = sum(root**2, 2)
      allocate (image, mold=aggregate)
      call multiply_transposed(root, aggregate, image)
      ! In the new variables a term's slope has a length of about 1 or less.
      self%scale = square/max(norm(image)**2, sqrt(epsilon(square)))
      cuts%squares = 0
   end subroutine adopt_root

   !> Reshape a dense metric from the change of subgradient over the step -scale L L' aggregate.
   !! The places' squared distances follow; those of the newest and the centre must be right.
   subroutine learn(self, cuts, aggregate, change, serious)
      class(term_metric), intent(inout) :: self
      type(term_cuts), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: aggregate(:), change(:)
      logical, intent(in) :: serious
      real(wp), allocatable :: w(:), z(:), of_w(:), of_z(:), images(:, :), work(:, :)
      type(dilation) :: axes(2)
      real(wp) :: along(2)
      integer :: k, p

      allocate (w, z, of_w, of_z, mold=change)
      call find_dilations(self%root, change, aggregate, serious, w, z, of_w, axes)
      if (all(axes%factor == 1)) return
      call multiply(self%root, z, of_z)
      allocate (images(size(w), 2), work(size(w), 2))
      do k = 1, 2
         images(:, k) = axes(k)%of_change*of_w + axes(k)%of_step*of_z
         self%diagonal = max(self%diagonal + (axes(k)%factor**2 - 1)*images(:, k)**2, &
                             min(axes(k)%factor, 1.0_wp)**2*self%diagonal)
      end do
      call dilate(self%root, axes, w, z, images, work)
      do p = 1, size(cuts%users)
         if (cuts%users(p) == 0) cycle
         w(:) = cuts%points(:, p) - cuts%points(:, cuts%centre)
         along = axes%of_change*sum(change*w) - axes%of_step*sum(aggregate*w)
         cuts%squares(p) = max(cuts%squares(p) + sum((1/axes%factor**2 - 1)*along**2), 0.0_wp)
      end do
      self%scale = self%scale*product(axes%factor)**(-volume_kept/size(change))
   end subroutine learn

end module nonsmooth_term_metric
