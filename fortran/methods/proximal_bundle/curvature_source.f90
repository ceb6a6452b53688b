!> The matrices of the bundle-Newton method under `minimize`: the caller's, or from differences.
!!
!! Differences cost n evaluations, so they are taken only at a new centre, and ever more rarely
!! while they find nothing but linear pieces and kinks.
module nonsmooth_curvature_source
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_difference_hessian, only: add_column, shifted
   use nonsmooth_kernels, only: copy
   use nonsmooth_proximal_constants, only: kink_share, longest_pause, slope_range
   use nonsmooth_status, only: need_hessian, need_value
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_symmetric, only: pack_lower, packed_size
   implicit none
   private
   public :: curvature_source

   type :: source_scalars
      integer :: column  !! of the difference under way
      integer :: pause, waiting  !! centres to pass over: after the last failure, and still
      logical :: is_zero
   end type source_scalars

   type :: curvature_source
      type(source_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: matrix(:) => null()  !! packed
   contains
      procedure, non_overridable :: lay_out, ask, take, is_dear
   end type curvature_source

contains

   !> With n = 0 there is never a matrix.
   subroutine lay_out(self, memory, n)
      class(curvature_source), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%matrix, packed_size(n))
   end subroutine lay_out

   !> Each new centre costs n evaluations.
   pure logical function is_dear(self, run)
      class(curvature_source), intent(in) :: self
      type(tested_run), intent(in) :: run

      is_dear = size(self%matrix) > 0 .and. run%has_hessian == 0 .and. self%s%pause == 0
   end function is_dear

   !> Begin on the matrix at y, the last trial point.
   subroutine ask(self, run, y, is_centre, done)
      class(curvature_source), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: y(:)
      logical, intent(in) :: is_centre
      logical, intent(out) :: done  !! otherwise run%request is for `take`

      if (.not. self%s%is_zero) self%matrix = 0
      self%s%is_zero = .true.
      done = size(self%matrix) == 0
      if (done) return
      if (run%has_hessian /= 0) then
         run%request = need_hessian
         return
      end if
      if (is_centre) self%s%waiting = self%s%waiting - 1
      done = .not. is_centre .or. self%s%waiting >= 0
      if (done) return
      call run%renew_x_scale()
      self%s%column = 0
      call next_column(self, run, y, done)
   end subroutine ask

   subroutine take(self, run, y, g, done)
      class(curvature_source), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: y(:), g(:)
      logical, intent(out) :: done

      done = .true.
      if (run%request == need_hessian) then
         run%request = need_value
         self%s%is_zero = run%failures > 0 .or. all(run%hessian == 0)
         if (.not. self%s%is_zero) call pack_lower(run%hessian, self%matrix)
         return
      end if
      associate (units => run%x_scale(), slopes => run%largest_slopes, i => self%s%column)
         if (run%failures > 0 .or. sum(abs(run%g - g)*units) &
             > kink_share*sum(max(abs(g), slopes/slope_range)*units)) then
            self%matrix = 0
         else
            call add_column(self%matrix, i, run%g, g, run%x(i) - y(i))
            call next_column(self, run, y, done)
         end if
      end associate
      if (.not. done) return
      self%s%is_zero = all(self%matrix == 0)
      self%s%pause = merge(min(2*self%s%pause + 1, longest_pause), 0, self%s%is_zero)
      self%s%waiting = self%s%pause
   end subroutine take

   !> Shift the next variable that its bounds leave room for.
   subroutine next_column(self, run, y, done)
      type(curvature_source), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: y(:)
      logical, intent(out) :: done
      real(wp), pointer :: units(:)
      integer :: i

      units => run%x_scale()
      call copy(y, run%x)
      do i = self%s%column + 1, size(y)
         run%x(i) = shifted(y(i), units(i), eps)
         if (.not. run%region%bounded) exit
         if (.not. is_inside(i)) run%x(i) = 2*y(i) - run%x(i)
         if (is_inside(i)) exit
         run%x(i) = y(i)
      end do
      self%s%column = i
      done = i > size(y)

   contains

      pure logical function is_inside(i)
         integer, intent(in) :: i

         is_inside = run%x(i) >= run%region%lower(i) .and. run%x(i) <= run%region%upper(i)
      end function is_inside

   end subroutine next_column

end module nonsmooth_curvature_source
