!> Variables in which some slopes have the same size in every direction.
!!
!! The sum of their outer products is kept as its Cholesky factor, so that no digits are lost.
module nonsmooth_whitening
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_cholesky, only: add_rank_one
   use nonsmooth_kernels, only: solve_lower, solve_lower_transposed
   implicit none
   private
   public :: whitening

   type :: whitening
      real(wp), allocatable :: floors(:)
      real(wp), allocatable :: factor(:, :)  !! unallocated until a slope has been added
   contains
      procedure, non_overridable :: begin, add, transform, restore
   end type whitening

contains

   pure subroutine begin(self, floors)
      class(whitening), intent(inout) :: self
      real(wp), intent(in) :: floors(:)  !! the slopes that are not magnified any further

      self%floors = max(floors, sqrt(tiny(eps)))
   end subroutine begin

   !> It costs O(n**2).
   subroutine add(self, slope)
      class(whitening), intent(inout) :: self
      real(wp), intent(in) :: slope(:)
      real(wp) :: vector(size(slope))
      integer :: j

      if (.not. allocated(self%factor)) then
         allocate (self%factor(size(slope), size(slope)), source=0.0_wp)
         do j = 1, size(slope)
            self%factor(j, j) = self%floors(j)
         end do
      end if
      vector = slope
      call add_rank_one(self%factor, vector)
   end subroutine add

   !> A slope, into the new variables.
   pure subroutine transform(self, slope)
      class(whitening), intent(in) :: self
      real(wp), contiguous, intent(inout) :: slope(:)

      if (allocated(self%factor)) then
         call solve_lower(self%factor, slope, unit=.false.)
      else
         slope = slope/self%floors
      end if
   end subroutine transform

   !> A step, back into the old ones.
   pure subroutine restore(self, step)
      class(whitening), intent(in) :: self
      real(wp), contiguous, intent(inout) :: step(:)

      if (allocated(self%factor)) then
         call solve_lower_transposed(self%factor, step, unit=.false.)
      else
         step = step/self%floors
      end if
   end subroutine restore

end module nonsmooth_whitening
