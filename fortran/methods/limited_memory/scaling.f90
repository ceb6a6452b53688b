!> A diagonal-plus-low-rank metric, learned from the jumps of the subgradient:
!!
!!     H = S (I - sum of damping(j) u(j) u(j)') S,  with S = diag(units) and orthonormal u(j).
!!
!! It is the limited-memory form of Shor's dilation: it makes the jumps about equally long in every
!! direction. The units even out the variables, and the u(j) follow the principal components that
!! remain, such as the common factor of correlated data.
module nonsmooth_limited_scaling
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: add_product, add_scaled, dot, multiply_transposed, norm
   use nonsmooth_limited_constants, only: clear_share, component_rate, damping_strength, &
                                          most_excess, most_unit_change, rank, unit_rate
   implicit none
   private
   public :: scaling

   real(wp), parameter :: widest = 1.0e12_wp  !! units stay within this factor of 1

   type :: scaling
      real(wp), pointer, contiguous :: units(:) => null()
      real(wp), pointer, contiguous :: directions(:, :) => null()
      real(wp), pointer, contiguous :: shares(:) => null()  !! of the jumps' variance, along each
      integer, pointer :: turn => null()  !! the direction that was last brought up to date
   contains
      procedure, non_overridable :: lay_out, learn, damp
   end type scaling

contains

   subroutine lay_out(self, memory, n)
      class(scaling), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call memory%take(self%units, n, "limited_units")
      call memory%take(self%directions, n, min(rank, n - 1))
      call memory%take(self%shares, min(rank, n - 1))
      call memory%take(self%turn, "limited_turn")
   end subroutine lay_out

   subroutine learn(self, jump)
      class(scaling), intent(inout) :: self
      real(wp), contiguous, intent(in) :: jump(:)  !! S times the change of the subgradient
      real(wp) :: squared

      squared = dot(jump, jump)
      if (.not. (squared > sqrt(tiny(squared)) .and. squared <= huge(squared))) return
      call even_out(jump, squared, self%units)
      call follow_component(self, jump, squared)
   end subroutine learn

   !> Shorten each unit by its variable's share in the jump, and keep their geometric mean.
   pure subroutine even_out(jump, squared, units)
      real(wp), contiguous, intent(in) :: jump(:)
      real(wp), intent(in) :: squared
      real(wp), contiguous, intent(inout) :: units(:)
      real(wp) :: factor, mean
      integer :: i

      factor = unit_rate*size(jump)/squared
      mean = 0
      !$omp simd reduction(+:mean)
      do i = 1, size(jump)
         mean = mean + min(most_unit_change, factor*jump(i)**2)
      end do
      mean = mean/size(jump)
      !$omp simd
      do i = 1, size(jump)
         units(i) = units(i)*(1 + mean - min(most_unit_change, factor*jump(i)**2))
         units(i) = min(max(units(i), 1/widest), widest)
      end do
   end subroutine even_out

   !> One step of the power method on the running covariance of the normalized jumps. The
   !! components take turns.
   subroutine follow_component(self, jump, squared)
      type(scaling), intent(inout) :: self
      real(wp), contiguous, intent(in) :: jump(:)
      real(wp), intent(in) :: squared
      real(wp), parameter :: rate = component_rate
      real(wp) :: along(rank), length

      if (size(self%shares) == 0) return
      self%turn = mod(self%turn, min(count(self%shares > 0) + 1, size(self%shares))) + 1
      associate (j => self%turn, u => self%directions(:, self%turn))
         if (self%shares(j) == 0) then
            u = jump*(1/sqrt(squared))
            self%shares(j) = rate/size(jump)
         else
            call add_scaled(rate*dot(u, jump)/(squared*self%shares(j)*(1 - rate)), jump, u)
         end if
         call multiply_transposed(self%directions, u, along(:j - 1))
         along(:j - 1) = -along(:j - 1)
         call add_product(self%directions, along(:j - 1), u)
         length = norm(u)
         self%shares(j) = self%shares(j)*(1 - rate)*length
         ! A direction that is lost in the earlier ones, or long unseen, starts afresh.
         if (length < 0.01_wp .or. self%shares(j) < 0.01_wp*rate/size(jump)) then
            self%shares(j:) = 0
         else
            call rescale(1/length, u)
         end if
      end associate
   end subroutine follow_component

   pure subroutine rescale(factor, x)
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: x(:)
      integer :: i

      !$omp simd
      do i = 1, size(x)
         x(i) = factor*x(i)
      end do
   end subroutine rescale

   !> Apply the low-rank factor of H to v.
   subroutine damp(self, v, squared)
      class(scaling), intent(in) :: self
      real(wp), contiguous, intent(inout) :: v(:)
      real(wp), intent(inout) :: squared  !! v'v before, and v'Hv after
      real(wp), parameter :: negligible = 1.0e-3_wp
      real(wp) :: damping(size(self%shares)), overlap
      integer :: j

      damping = min(damping_strength*size(v)*self%shares, most_excess) &
                *min(1.0_wp, self%shares/clear_share)**2
      damping = damping/(1 + damping)
      ! One after the other, since directions that take turns are only nearly orthogonal.
      do j = 1, size(damping)
         if (damping(j) < negligible) cycle
         overlap = dot(self%directions(:, j), v)
         call add_scaled(-damping(j)*overlap, self%directions(:, j), v)
         squared = squared - damping(j)*overlap**2
      end do
   end subroutine damp

end module nonsmooth_limited_scaling
