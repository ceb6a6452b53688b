!> The second moments of a run's subgradients, which show flat valleys that no axis follows.
!!
!! Along such a valley all subgradients are tiny, so the residual passes for 0 although it is as
!! large as they ever get. Measured against the moments it is not, whatever the variables are. That
!! takes as many subgradients as there are variables to examine, and n**2 words.
module nonsmooth_moments
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_blocked_inverse, only: blocked_inverse
   use nonsmooth_feasibility, only: active_normals, get_active_normal
   use nonsmooth_interruption, only: is_interrupted, was_interrupted
   use nonsmooth_kernels, only: largest_size
   use nonsmooth_run, only: run_state
   use nonsmooth_termination_constants, only: flat_pivot
   use nonsmooth_triangle, only: triangle
   implicit none
   private
   public :: subgradient_moments

   type :: subgradient_moments
      logical :: is_kept = .false.
      integer, pointer :: samples => null()
      real(wp), pointer :: unit => null()  !! by which the last one was divided
      type(blocked_inverse) :: sums  !! of g g'
   contains
      procedure, non_overridable :: lay_out, note, lack, examine, whiten
   end type subgradient_moments

contains

   subroutine lay_out(self, memory, n, is_kept)
      class(subgradient_moments), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n
      logical, intent(in) :: is_kept

      self%is_kept = is_kept
      if (.not. is_kept) return
      call memory%take(self%samples, "moment_samples")
      call memory%take(self%unit, "moment_unit")
      call self%sums%lay_out(memory, n, 0)
   end subroutine lay_out

   !> All count about alike, so that the few steep ones of the start drown nothing.
   subroutine note(self, g, largest_slopes)
      class(subgradient_moments), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:)
      real(wp), contiguous, intent(in) :: largest_slopes(:)  !! lately
      real(wp), parameter :: least_unit = 1.0e-2_wp  !! or valleys swell as the rest converges
      logical :: has_changed
      integer :: i

      if (self%samples == 0) call self%sums%make_diagonal([(tiny(eps), i=1, size(g))])
      self%samples = self%samples + 1
      self%unit = max(largest_size(g), least_unit*largest_size(largest_slopes), sqrt(tiny(eps)))
      call self%sums%add_term(1.0_wp, g*(1/self%unit))
      call self%sums%make_room(has_changed)
   end subroutine note

   !> How many more subgradients it takes to examine these variables. An active row counts as one.
   integer function lack(self, run, counts)
      class(subgradient_moments), intent(in) :: self
      class(run_state), intent(in) :: run
      logical, intent(in) :: counts(:)

      lack = huge(lack)
      if (.not. self%is_kept) return
      lack = min(count(counts), self%sums%s%coupled) - count(run%row_multipliers /= 0)
      lack = max(lack, 1) - self%samples
   end function lack

   !> The residual along the flat directions, over the subgradients' usual size along them. Less
   !! flat ones can hide less, and count in proportion.
   subroutine examine(self, run, residual, counts, slope, flat_directions)
      class(subgradient_moments), intent(in) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: residual(:)
      logical, intent(in) :: counts(:)
      real(wp), intent(out) :: slope
      integer, intent(out) :: flat_directions
      real(wp), allocatable, target :: words(:)
      real(wp), allocatable :: shares(:), squares(:), whitened(:)
      integer, allocatable :: variables(:)
      type(triangle) :: factor

      slope = 0
      flat_directions = 0
      if (.not. any(counts)) return
      call factorize(self, run, counts, variables, squares, words, factor, shares)
      whitened = residual(variables)/self%unit
      call factor%solve_transposed(whitened)
      slope = sqrt(self%samples*sum((whitened*min(flat_pivot/shares, 1.0_wp))**2))
      if (was_interrupted()) slope = huge(slope)
      flat_directions = count(shares < flat_pivot)
   end subroutine examine

   !> L, such that L'g has the same size in every direction among these variables, and along the
   !! axes of the others. It is unallocated if the run was interrupted.
   subroutine whiten(self, run, counts, root)
      class(subgradient_moments), intent(in) :: self
      class(run_state), intent(in) :: run
      logical, intent(in) :: counts(:)
      real(wp), allocatable, intent(out) :: root(:, :)
      real(wp), allocatable, target :: words(:)
      real(wp), allocatable :: shares(:), squares(:), column(:)
      integer, allocatable :: variables(:)
      type(triangle) :: factor
      integer :: j, n

      n = run%sizes%n
      call factorize(self, run, counts, variables, squares, words, factor, shares)
      allocate (root(n, n), column(n), source=0.0_wp)
      do j = 1, n
         root(j, j) = 1/sqrt(squares(j))
      end do
      do j = 1, size(variables)
         if (is_interrupted(n)) exit
         column(:j) = 0
         column(j) = 1
         call factor%solve_transposed(column(:j))
         root(variables(j), variables(:j)) = column(:j)
      end do
      if (was_interrupted()) deallocate (root)
   end subroutine whiten

   !> The moments among some variables. No valley runs across an active constraint, so each normal
   !! counts as much as all the subgradients do in one of its variables.
   subroutine factorize(self, run, counts, variables, squares, words, factor, shares)
      type(subgradient_moments), intent(in) :: self
      class(run_state), intent(in) :: run
      logical, intent(in) :: counts(:)
      integer, allocatable, intent(out) :: variables(:)
      real(wp), allocatable, intent(out) :: squares(:)  !! the diagonal, for all variables
      real(wp), allocatable, target, intent(out) :: words(:)  !! of which `factor` is a view
      type(triangle), intent(out) :: factor
      real(wp), allocatable, intent(out) :: shares(:)  !! of each pivot in its diagonal element
      integer, parameter :: block_size = 64
      real(wp), allocatable :: normal(:), normals(:, :)
      logical :: is_active
      integer :: j, k

      allocate (variables(count(counts)), squares(size(counts)), normal(size(counts)))
      k = 0
      do j = 1, size(counts)
         if (counts(j)) k = k + 1
         if (counts(j)) variables(k) = j
      end do
      ! A variable that has never had a slope gets the shortest unit of the others.
      call self%sums%get_diagonal(squares)
      where (squares <= tiny(eps)) squares = self%samples
      call self%sums%get_part(variables, words, factor)
      do j = 1, size(variables)
         factor%words(factor%at(j, j)) = squares(variables(j))
      end do

      allocate (normals(size(variables), min(block_size, active_normals(run))))
      k = 0
      do j = 1, active_normals(run)
         call get_active_normal(run, j, normal, is_active)
         if (is_active) is_active = any(normal(variables) /= 0)
         if (is_active) then
            k = k + 1
            normals(:, k) = normal(variables)/maxval(abs(normal)/sqrt(squares), counts)
         end if
         if (k < block_size .and. j < active_normals(run)) cycle
         call factor%add_outers(normals(:, :k))
         k = 0
         if (is_interrupted(size(counts))) exit
      end do
      call factor%factorize(size(variables), shares)
   end subroutine factorize

end module nonsmooth_moments
