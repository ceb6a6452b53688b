!> The cutting-plane model for many variables, in the metric H = scale H0 with a blocked H0.
!!
!! Without a root, an iteration reads a triangle once or twice in place of a square six times. The
!! price is that H0 resolves half as many digits of a length. When they run out, H0 gives its memory
!! to a root, and the model is a plain `cut_model` until the metric begins afresh.
!!
!! A variable that a bound has long held is frozen: H0 is conditioned on its staying there, and the
!! variable leaves H0 and the QP. It thaws when the aggregate pulls it inwards.
module nonsmooth_blocked_model
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_blocked_inverse, only: blocked_inverse
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_dilation, only: dilation, dilations_in_plane
   use nonsmooth_interruption, only: was_interrupted
   use nonsmooth_kernels, only: dot, multiply_transposed
   use nonsmooth_metric, only: blocked_metric, root_metric
   use nonsmooth_metric_model, only: cut_model
   use nonsmooth_metric_size_constants, only: freezing_steps, most_stale_terms, thawing_share
   use nonsmooth_policy, only: most_square_order
   use nonsmooth_qp, only: add_to_metric, known_column, metric_changed, qp_failed, withdraw
   use nonsmooth_run, only: run_state
   use nonsmooth_triangle, only: triangle
   implicit none
   private
   public :: blocked_model

   integer, parameter :: most_working_bounds = 2000
   real(wp), parameter :: resolution = 1000*eps  !! of v'H0v, over the size of its terms
   real(wp), parameter :: reserve = 100  !! a root takes over while this much of it is left

   ! The forms of H0.
   integer, parameter :: blocked = 0, exhausted = 1, rooted = 2

   type, extends(cut_model) :: blocked_model
      integer, pointer :: form => null()
      type(blocked_inverse) :: inverse
      real(wp), pointer, contiguous :: thawed(:) => null()  !! what a frozen element of H0 may be
      integer, pointer, contiguous :: held(:) => null()  !! steps for which its bound has held it
   contains
      procedure :: lay_out_metric, pose, solve, learn, find_axes, dilate_metric
      procedure :: set_diagonal, rescale_metric, set_root, scale_variables
   end type blocked_model

contains

   subroutine lay_out_metric(self, memory, n, cuts, rows, bounded)
      class(blocked_model), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, cuts, rows
      logical, intent(in) :: bounded

      call memory%take(self%root, 0, 0)
      call memory%take(self%form, "metric_form")
      call self%inverse%lay_out(memory, n, merge(n, 0, n <= most_square_order)**2)
      call memory%take(self%thawed, merge(n, 0, bounded))
      call memory%take(self%held, merge(n, 0, bounded))
      call self%qp%lay_out(memory, n, cuts, rows, bounded, cache_gram=.true., &
                           most_working=cuts + most_working_bounds)
      call self%qp%images%lay_out(memory, n, cuts, bounded)
   end subroutine lay_out_metric

   subroutine pose(self, run)
      class(blocked_model), intent(inout) :: self
      class(run_state), intent(in) :: run

      if (self%form == rooted) call point_at_root(self)
      call self%cut_model%pose(run)
      if (self%form == rooted) return
      self%problem%metric%form = blocked_metric
      self%problem%metric%blocked = self%inverse
   end subroutine pose

   subroutine point_at_root(self)
      type(blocked_model), intent(inout) :: self

      associate (n => size(self%centre))
         self%root(1:n, 1:n) => self%inverse%dense%words
      end associate
      self%problem%metric%form = root_metric
      self%problem%metric%matrix => self%root
   end subroutine point_at_root

   !> H0 stays blocked if that leaves it digits to learn with.
   subroutine set_root(self, root)
      class(blocked_model), intent(inout) :: self
      real(wp), contiguous, intent(in) :: root(:, :)
      integer :: highest, j

      highest = maxloc(self%values(:self%problem%pieces), 1)
      associate (diagonal => self%vectors(:, 1), image => self%vectors(:, 2), &
                 g => self%problem%gradients(:, highest))
         call multiply_transposed(root, g, image)
         diagonal = 0
         do j = 1, size(g)
            diagonal = diagonal + root(:, j)**2
         end do
         if (self%form /= rooted .and. &
             reserve**2*resolution*sum(diagonal*g**2) < dot(image, image)) then
            self%form = blocked
            self%thawed = diagonal(:size(self%thawed))
            call self%inverse%make_product(root)
            return
         end if
      end associate
      self%form = rooted
      call point_at_root(self)
      self%root = root
   end subroutine set_root

   !> The same metric as a root, with every variable thawed.
   subroutine extract_root(self)
      type(blocked_model), intent(inout) :: self
      real(wp), allocatable, target :: words(:)
      real(wp), allocatable :: shares(:)
      type(triangle) :: factor
      integer :: i, j, k

      call self%inverse%get_part(self%inverse%variables(:self%inverse%s%order), words, factor)
      call factor%factorize(self%inverse%s%order, shares)
      if (was_interrupted()) return
      self%form = rooted
      call point_at_root(self)
      self%root = 0
      do i = 1, size(self%centre)
         j = self%inverse%place(i)
         do k = 1, j
            self%root(self%inverse%variables(k), i) = factor%words(factor%at(j, k))
         end do
         if (j == 0) self%root(i, i) = sqrt(self%thawed(i))
      end do
      call metric_changed(self%qp)
   end subroutine extract_root

   !> All variables on a bound begin frozen, unless the highest cut pulls them inwards.
   subroutine set_diagonal(self, lengths)
      class(blocked_model), intent(inout) :: self
      real(wp), intent(in) :: lengths(:)
      integer :: i, highest

      self%form = blocked
      self%root(1:0, 1:0) => self%inverse%dense%words
      self%problem%metric%form = blocked_metric
      self%problem%metric%blocked = self%inverse
      highest = maxloc(self%values(:self%problem%pieces), 1)
      associate (diagonal => self%vectors(:, 1))
         diagonal = max(lengths**2, tiny(eps))
         do i = 1, size(self%held)
            self%held(i) = 0
            self%thawed(i) = diagonal(i)
            if (.not. is_pressed(self, i, self%problem%gradients(i, highest))) cycle
            diagonal(i) = 0
            call withdraw(self%qp, self%qp%bound_item(i))
         end do
         call self%inverse%make_diagonal(diagonal)
      end associate
   end subroutine set_diagonal

   subroutine rescale_metric(self, factor)
      class(blocked_model), intent(inout) :: self
      real(wp), intent(in) :: factor

      if (self%form == rooted) then
         call self%cut_model%rescale_metric(factor)
         return
      end if
      call self%inverse%rescale(factor**2)
      self%thawed = factor**2*self%thawed
   end subroutine rescale_metric

   !> While the axes do the work, old terms add little but cost. Without them a step stays O(n).
   subroutine scale_variables(self, factors)
      class(blocked_model), intent(inout) :: self
      real(wp), contiguous, intent(in) :: factors(:)

      if (self%form == rooted) then
         call self%cut_model%scale_variables(factors)
      else
         if (.not. self%inverse%s%is_dense .and. self%inverse%s%terms > most_stale_terms) then
            call self%inverse%fall_back()
         end if
         call self%inverse%scale_variables(factors)
      end if
   end subroutine scale_variables

   !> The centre is on a bound, which stops the way down this slope.
   pure logical function is_pressed(self, i, slope)
      type(blocked_model), intent(in) :: self
      integer, intent(in) :: i
      real(wp), intent(in) :: slope

      is_pressed = (slope >= 0 .and. self%centre(i) <= self%linear%lower(i)) &
                   .or. (slope <= 0 .and. self%centre(i) >= self%linear%upper(i))
   end function is_pressed

   subroutine solve(self)
      class(blocked_model), intent(inout) :: self
      logical :: any_thawed
      integer :: i

      call weigh_images(self)
      call self%solve_posed()
      if (self%form == rooted) return
      if (self%inverse%s%order == size(self%centre) .or. self%qp%s%status == qp_failed) return
      call thaw(self, any_thawed)
      if (any_thawed) call self%solve_posed()
      do i = 1, size(self%centre)
         if (self%inverse%place(i) > 0 .or. .not. is_pressed(self, i, self%aggregate(i))) cycle
         self%qp%bound_multipliers(i) = -self%aggregate(i)
         self%aggregate(i) = 0
      end do
   end subroutine solve

   !> The QP keeps images while their upkeep costs less than the passes over H0 that they save. It
   !! needs a direction for each round of bounds that come in.
   subroutine weigh_images(self)
      type(blocked_model), intent(inout) :: self
      real(wp), parameter :: reluctance = 1.5_wp  !! to give them up, since they are dear to get
      integer, parameter :: bounded_directions = 3  !! in a step, on average
      real(wp) :: saved
      integer :: bounds

      bounds = count(self%qp%items(:self%qp%s%size) > self%qp%max_pieces)
      saved = self%inverse%words_read()*merge(bounded_directions, 1, size(self%held) > 0)
      if (self%qp%images%is_kept()) saved = reluctance*saved
      associate (items => self%problem%pieces + bounds)
         call self%qp%images%keep(self%form /= rooted .and. &
                                  saved > items*real(size(self%centre), wp), items)
      end associate
   end subroutine weigh_images

   !> A variable comes back uncoupled, so it crosses kinks when it moves. Its element is kept so
   !! small that it adds only a share to the cuts' lengths.
   subroutine thaw(self, any_thawed)
      type(blocked_model), intent(inout) :: self
      logical, intent(out) :: any_thawed
      real(wp) :: element, square
      integer :: i, m

      any_thawed = .false.
      m = self%problem%pieces
      square = 0
      do i = 1, m
         if (self%qp%weights(i) > 0) square = square + self%qp%weights(i)*self%qp%gram(i, i)
      end do
      do i = 1, size(self%centre)
         if (self%inverse%place(i) > 0 .or. is_pressed(self, i, self%aggregate(i))) cycle
         associate (slopes => self%lists(:m, 4), unit_vector => self%vectors(:, 6))
            slopes = self%problem%gradients(i, :m)
            element = self%thawed(i)
            if (square > 0) then
               element = min(element, thawing_share*square/sum(self%qp%weights(:m)*slopes**2))
            end if
            call self%inverse%put_in(i, element)
            unit_vector = 0
            unit_vector(i) = 1
         end associate
         call tell_qp(self, element)
         self%held(i) = 0
         any_thawed = .true.
      end do
   end subroutine thaw

   subroutine learn(self, cuts, change, serious, x)
      class(blocked_model), intent(inout) :: self
      type(cut_store), intent(in) :: cuts
      real(wp), contiguous, intent(in) :: change(:), x(:)
      logical, intent(in) :: serious
      integer :: i

      if (self%form == rooted) then
         call self%cut_model%learn(cuts, change, serious, x)
         return
      end if
      call self%reshape(cuts, change, serious, x)
      call make_room(self)
      if (self%form == exhausted .and. size(x) <= most_square_order) then
         call extract_root(self)
         return
      end if
      do i = 1, size(self%held)
         if (self%inverse%place(i) == 0) cycle
         self%held(i) = self%held(i) + 1
         associate (multiplier => self%qp%bound_multipliers(i))
            if (multiplier == 0 .or. .not. is_pressed(self, i, -multiplier) &
                .or. .not. is_pressed(self, i, self%aggregate(i) - multiplier)) self%held(i) = 0
         end associate
         if (self%held(i) >= freezing_steps) call freeze(self, i)
      end do
   end subroutine learn

   subroutine freeze(self, i)
      type(blocked_model), intent(inout) :: self
      integer, intent(in) :: i
      logical :: is_known

      associate (column => self%vectors(:, 6), m => self%problem%pieces)
         call self%inverse%get_column(i, column)
         if (.not. column(i) > resolution*self%inverse%diagonal(self%inverse%place(i))) return
         self%thawed(i) = column(i)
         call known_column(self%qp, self%qp%bound_item(i), self%lists(:m, 4), is_known)
         if (.not. is_known) then
            call multiply_transposed(self%problem%gradients, column, self%lists(:m, 4))
         end if
         call withdraw(self%qp, self%qp%bound_item(i))
         call tell_qp(self, -1/column(i))
         if (count(column /= 0) > 1) call self%inverse%add_term(-1/column(i), column)
      end associate
      call self%inverse%take_out(i)
      call make_room(self)
   end subroutine freeze

   !> H0 has gained one term, whose vector and products stand where a first dilation's do.
   subroutine tell_qp(self, weight)
      type(blocked_model), intent(inout) :: self
      real(wp), intent(in) :: weight

      self%lists(:, 5) = 0
      call add_to_metric(self%qp, self%problem, [weight, 0.0_wp], self%vectors(:, 6:7), &
                         self%lists(:, 4:5))
   end subroutine tell_qp

   subroutine make_room(self)
      type(blocked_model), intent(inout) :: self
      logical :: has_changed

      call self%inverse%make_room(has_changed)
      if (has_changed) call metric_changed(self%qp)
   end subroutine make_room

   subroutine find_axes(self, change, serious, axes)
      class(blocked_model), intent(inout) :: self
      real(wp), contiguous, intent(in) :: change(:)
      logical, intent(in) :: serious
      type(dilation), intent(out) :: axes(2)
      real(wp) :: square, least

      associate (image => self%vectors(:, 3))
         call self%inverse%apply(change, image)
         square = dot(change, image)
      end associate
      least = resolution*self%inverse%base_square(change)
      if (square < reserve*least) self%form = exhausted
      if (.not. square > least) return
      axes = dilations_in_plane(sqrt(self%s%square/self%scale), sqrt(square), &
                                dot(self%step, change)/self%scale, serious)
   end subroutine find_axes

   subroutine dilate_metric(self, axes)
      class(blocked_model), intent(inout) :: self
      type(dilation), intent(in) :: axes(2)
      integer :: k

      do k = 1, 2
         call self%inverse%add_term(axes(k)%factor**2 - 1, self%vectors(:, 5 + k))
      end do
   end subroutine dilate_metric

end module nonsmooth_blocked_model
