!> Flat valleys that no axis follows, where there are too many variables to ask that slopes cancel.
!!
!! Along such a valley all subgradients are tiny, so the residual passes for 0 although it is as
!! large as they ever get. It is therefore also measured against the second moments of the run's
!! subgradients, which a linear change of variables does not fool. That takes n of them, and n**2
!! words. Where many variables sit in kinks, as the zeros of an L1 penalty do, a valley runs among
!! the rest, and as many subgradients as those will do. The commonest valley needs no moments: a
!! column of time stamps beside an intercept makes two variables' slopes proportional in every cut.
module nonsmooth_valley
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_blocked_inverse, only: blocked_inverse, first_terms
   use nonsmooth_interruption, only: is_interrupted, was_interrupted
   use nonsmooth_kernels, only: add_product, largest_size
   use nonsmooth_policy, only: most_square_order
   use nonsmooth_run, only: run_state
   use nonsmooth_selection, only: kth_smallest
   use nonsmooth_termination_constants, only: flat_pivot, most_valley_slope, steady_share
   use nonsmooth_triangle, only: triangle
   implicit none
   private
   public :: valley_watch

   ! With too many variables for all the moments, those of the steadiest are kept.
   integer, parameter :: most_watched = 3000
   integer, parameter :: choosing_samples = 250  !! after which they are chosen

   type :: valley_scalars
      integer :: samples
      real(wp) :: unit  !! by which the last one was divided
      logical :: is_seen  !! by the last examination
      logical :: has_axis_kinks  !! a method has made use of them, and may end long before n steps
   end type valley_scalars

   type :: valley_watch
      type(valley_scalars), pointer :: s => null()
      logical :: has_moments = .false.
      type(blocked_inverse) :: moments  !! the sum of g g'
   contains
      procedure, non_overridable :: lay_out, note, examine, whiten
   end type valley_watch

contains

   subroutine lay_out(self, memory, n, keeps_moments)
      class(valley_watch), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n
      logical, intent(in) :: keeps_moments

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      self%has_moments = keeps_moments &
                         .and. (n <= most_square_order .or. first_terms(n) > choosing_samples + 2)
      if (.not. self%has_moments) return
      call self%moments%lay_out(memory, n, 0, merge(n, most_watched, n <= most_square_order))
   end subroutine lay_out

   !> All count about alike, so that the few steep ones of the start drown nothing.
   subroutine note(self, g, largest_slopes)
      class(valley_watch), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:)
      real(wp), contiguous, intent(in) :: largest_slopes(:)  !! lately
      real(wp), parameter :: least_unit = 1.0e-2_wp  !! or valleys swell as the rest converges
      logical :: has_changed

      if (.not. self%has_moments) return
      if (self%s%samples == 0) call self%moments%make_diagonal(spread(tiny(eps), 1, size(g)))
      if (self%moments%s%order == 0) return
      self%s%samples = self%s%samples + 1
      self%s%unit = max(largest_size(g), least_unit*largest_size(largest_slopes), sqrt(tiny(eps)))
      call self%moments%add_term(1.0_wp, g*(1/self%s%unit))
      if (size(g) > most_square_order) then
         if (self%s%samples < choosing_samples) return
         if (self%s%samples == choosing_samples) call narrow(self)
      end if
      call self%moments%make_room(has_changed)
   end subroutine note

   !> Keep the variables whose slopes have lately changed the least for their size; or none, if
   !! there are no kinks along the axes. All the samples are still terms of the moments.
   subroutine narrow(self)
      type(valley_watch), intent(inout) :: self
      integer, parameter :: recent_samples = 50
      real(wp), allocatable :: squares(:), swings(:)
      real(wp) :: limit
      integer :: i, j

      associate (moments => self%moments, n => size(self%moments%place))
         allocate (squares(n), swings(n), source=0.0_wp)
         call moments%get_diagonal(squares)
         associate (k => moments%s%coupled, last => moments%s%terms)
            do j = max(last - recent_samples, 1) + 1, last
               swings(moments%variables(:k)) = swings(moments%variables(:k)) &
                                               + abs(moments%p(:k, j) - moments%p(:k, j - 1))
            end do
         end associate
         swings(:) = merge(swings/sqrt(squares), huge(eps), squares > tiny(eps))
         limit = 0
         if (self%s%has_axis_kinks) limit = kth_smallest(swings, most_watched + 1)
         do i = 1, n
            if (.not. swings(i) < limit) call moments%take_out(i)
         end do
      end associate
   end subroutine narrow

   !> Whether the residual of the run's weights runs down a valley. The normals of constraints are
   !! no subgradients, so it tells nothing while one has a multiplier.
   subroutine examine(self, run, residual)
      class(valley_watch), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: residual(:)
      logical, allocatable :: is_free(:)
      integer, allocatable :: suspects(:)

      if (any(run%row_multipliers /= 0) .or. any(run%constraint_cuts%weights /= 0)) return
      call find_free(run, is_free)
      self%s%is_seen = slope_of_pairs(run%cuts%subgradients(:, :run%cuts%count), residual, &
                                      is_free) > most_valley_slope
      if (self%s%is_seen .or. self%s%samples == 0) return
      if (.not. has_all_moments(self)) then
         if (.not. self%s%has_axis_kinks) return
         call keep_steady(self, run, is_free)
      end if
      call list(is_free, suspects)
      if (size(suspects) == 0) return
      self%s%is_seen = self%s%samples < size(suspects)  ! so far, all of them could be in one
      if (self%s%is_seen) return
      self%s%is_seen = whitened_slope(self, residual, suspects) > most_valley_slope
      if (was_interrupted()) self%s%is_seen = .true.
   end subroutine examine

   pure logical function has_all_moments(self)
      type(valley_watch), intent(in) :: self

      has_all_moments = self%s%samples > 0
      if (has_all_moments) has_all_moments = size(self%moments%place) &
                                             <= min(self%s%samples, most_square_order)
   end function has_all_moments

   !> The variables that no bound holds.
   pure subroutine find_free(run, is_free)
      class(run_state), intent(in) :: run
      logical, allocatable, intent(out) :: is_free(:)

      allocate (is_free(run%sizes%n), source=.true.)
      if (run%region%bounded) is_free(:) = run%bound_multipliers == 0
   end subroutine find_free

   !> Of these variables, keep the ones whose slopes are steady from cut to cut.
   subroutine keep_steady(self, run, counts)
      type(valley_watch), intent(in) :: self
      class(run_state), intent(in) :: run
      logical, intent(inout) :: counts(:)
      real(wp), allocatable :: squares(:), swings(:)
      integer :: j

      allocate (squares(size(counts)), swings(size(counts)), source=0.0_wp)
      call self%moments%get_diagonal(squares)
      counts = counts .and. squares > tiny(eps)
      associate (slopes => run%cuts%subgradients, lowest => run%cuts%lowest())
         do j = 1, run%cuts%count
            if (run%cuts%weights(j) == 0) cycle
            swings(:) = swings + run%cuts%weights(j)*abs(slopes(:, j) - slopes(:, lowest))
         end do
      end associate
      swings(:) = merge(swings/sqrt(max(squares, tiny(eps))), 0.0_wp, counts)
      counts = counts .and. swings*count(counts) < steady_share*sum(swings)
   end subroutine keep_steady

   pure subroutine list(counts, variables)
      logical, intent(in) :: counts(:)
      integer, allocatable, intent(out) :: variables(:)
      integer :: j

      allocate (variables(count(counts)))
      variables(:) = pack([(j, j=1, size(counts))], counts)
   end subroutine list

   !> The residual along the flat directions, over the subgradients' usual size along them. Less
   !! flat ones can hide less, and count in proportion.
   real(wp) function whitened_slope(self, residual, suspects) result(slope)
      type(valley_watch), intent(in) :: self
      real(wp), intent(in) :: residual(:)
      integer, intent(in) :: suspects(:)
      real(wp), allocatable, target :: words(:)
      real(wp), allocatable :: shares(:), whitened(:)
      type(triangle) :: a

      call self%moments%get_part(suspects, words, a)
      call a%factorize(size(suspects), shares)
      whitened = residual(suspects)/self%s%unit
      call a%solve_transposed(whitened)
      slope = sqrt(self%s%samples*sum((whitened*min(flat_pivot/shares, 1.0_wp))**2))
   end function whitened_slope

   !> The same for the pairs of a very steep variable and one whose slopes are proportional to its.
   !! Where many are, the cuts are merely of low rank.
   real(wp) function slope_of_pairs(subgradients, residual, is_free) result(slope)
      real(wp), contiguous, intent(in) :: subgradients(:, :)
      real(wp), intent(in) :: residual(:)
      logical, intent(in) :: is_free(:)
      integer, parameter :: suspects = 8, most_partners = 8, fewest_cuts = 8
      real(wp), parameter :: disparity = 100
      real(wp), allocatable :: lengths(:), products(:), steep(:)
      logical, allocatable :: is_partner(:)
      real(wp) :: difference, factor
      integer :: i, j, k, m, suspect

      slope = 0
      m = size(subgradients, 2)
      if (m < fewest_cuts) return
      allocate (lengths(size(residual)), products(size(residual)), source=0.0_wp)
      do j = 1, m
         lengths(:) = lengths + subgradients(:, j)**2
      end do
      lengths(:) = merge(sqrt(lengths), 0.0_wp, is_free)
      do suspect = 1, suspects
         k = maxloc(lengths, 1)
         is_partner = lengths > 0 .and. disparity*lengths < lengths(k)
         if (.not. any(is_partner)) return
         steep = subgradients(k, :)/lengths(k)
         products(:) = 0
         call add_product(subgradients, steep, products)
         is_partner = is_partner .and. products**2 > (1 - flat_pivot)*lengths**2
         do i = 1, merge(size(residual), 0, count(is_partner) <= most_partners)
            if (.not. is_partner(i)) cycle
            factor = products(i)/lengths(k)
            difference = norm2(subgradients(i, :) - products(i)*steep) + 1000*eps*lengths(i)
            slope = max(slope, abs(residual(i) - factor*residual(k))/difference*sqrt(real(m, wp)))
         end do
         lengths(k) = 0
      end do
   end function slope_of_pairs

   !> L, such that L'g has the same size in every direction among the free variables, and along
   !! the axes of the others. There is none before n subgradients: an earlier alarm is mostly false,
   !! and passes in a few more steps.
   subroutine whiten(self, run, root)
      class(valley_watch), intent(in) :: self
      class(run_state), intent(in) :: run
      real(wp), allocatable, intent(out) :: root(:, :)
      real(wp), allocatable, target :: words(:)
      real(wp), allocatable :: shares(:), column(:), squares(:)
      logical, allocatable :: is_free(:)
      integer, allocatable :: suspects(:)
      type(triangle) :: a
      integer :: j, n

      if (.not. has_all_moments(self)) return
      n = run%sizes%n
      call find_free(run, is_free)
      call list(is_free, suspects)
      allocate (root(n, n), column(n), squares(n), source=0.0_wp)
      ! A variable that has never had a slope gets the shortest unit of the others.
      call self%moments%get_diagonal(squares)
      where (squares <= tiny(eps)) squares = self%s%samples
      do j = 1, n
         root(j, j) = 1/sqrt(squares(j))
      end do
      call self%moments%get_part(suspects, words, a)
      do j = 1, size(suspects)
         a%words(a%at(j, j)) = squares(suspects(j))
      end do
      call a%factorize(size(suspects), shares)
      do j = 1, size(suspects)
         if (is_interrupted(n)) exit
         column(:j) = 0
         column(j) = 1
         call a%solve_transposed(column(:j))
         root(suspects(j), suspects(:j)) = column(:j)
      end do
      if (was_interrupted()) deallocate (root)
   end subroutine whiten

end module nonsmooth_valley
