!> The metric B of the subproblem, which is built anew at each centre.
!!
!! It is BFGS's for the recent steps, from a diagonal that follows the curvature last seen. So it
!! falls in untried directions too where the pieces are nearly linear, and forgets nothing by that.
!! A trace of the Gauss-Newton matrix then takes over, in which nearly parallel gradients (a column
!! of time stamps, plain powers) are as distinct as any.
module nonsmooth_piece_curvature
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_factored_bfgs, only: add_square, multiply_factored, never_scaled, set_diagonal, &
                                      update_metric, update_rules
   use nonsmooth_interruption, only: is_interrupted
   use nonsmooth_kernels, only: add_product, dot, norm
   use nonsmooth_perturb, only: irregular
   use nonsmooth_policy, only: largeness
   use nonsmooth_run, only: run_state
   use nonsmooth_sqp_constants, only: asymmetry, gauss_newton_share, least_cosine, &
                                      least_curvature, linear_share, linear_softening, &
                                      linear_variable, most_softening, most_stiffening, &
                                      reweighted_steps, spare_steps, weight_of_size
   use nonsmooth_units, only: estimate_units
   implicit none
   private
   public :: piece_curvature, scale_metric

   type(update_rules), parameter :: damped = update_rules(scaling=never_scaled, corrects=.true., &
                                                          least_curvature=least_curvature, &
                                                          corrected_curvature=least_curvature)

   type :: piece_curvature
      real(wp), pointer :: level => null()  !! of the diagonal, in the variables' units
      real(wp), pointer :: former_level => null()
      integer, pointer :: steps => null()  !! since the last restart
      real(wp), pointer, contiguous :: units(:) => null()
      !> A ring of steps of length 1, and of the changes in the Lagrangian's gradient along them.
      real(wp), pointer, contiguous :: moves(:, :) => null(), changes(:, :) => null()
      !> A shorter ring: side by side, the changes in the constraints' Jacobian, and the multipliers
      !! with which they count in `changes`.
      real(wp), pointer, contiguous :: turns(:, :) => null(), multipliers(:) => null()
      !> With many variables, B is built anew only now and then, and updated in between.
      real(wp), pointer, contiguous :: factors(:, :) => null()
      integer, pointer :: built => null(), updated => null()  !! `steps` at those times
   contains
      procedure, non_overridable :: lay_out, choose_units, length_of, learn, reweigh, build, damp
   end type piece_curvature

contains

   subroutine lay_out(self, memory, n, constraints)
      class(piece_curvature), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, constraints

      call memory%take(self%level, "sqp_level")
      call memory%take(self%former_level, "sqp_former_level")
      call memory%take(self%steps, "sqp_steps")
      call memory%take(self%units, n, "sqp_units")
      call memory%take(self%moves, n, n + spare_steps, "sqp_moves")
      call memory%take(self%changes, n, n + spare_steps, "sqp_changes")
      call memory%take(self%turns, n, constraints*reweighted_steps)
      call memory%take(self%multipliers, constraints)
      call memory%take(self%factors, n, merge(n, 0, largeness(n) > 0))
      call memory%take(self%built, "sqp_built")
      call memory%take(self%updated, "sqp_updated")
   end subroutine lay_out

   !> Slopes alone would send a variable that hardly matters far from where it was put.
   subroutine choose_units(self, gradients, x)
      class(piece_curvature), intent(inout) :: self
      real(wp), intent(in) :: gradients(:, :), x(:)
      real(wp), parameter :: most_log = 4.6_wp  !! a size of 1/100 of the others may be an accident
      real(wp) :: logs(size(x))

      call estimate_units(gradients, self%units)
      if (all(x == 0)) return
      logs = log(max(abs(x)/self%units, tiny(x)))
      logs = logs - sum(logs, x /= 0)/count(x /= 0)
      where (x /= 0) self%units = self%units*exp(weight_of_size*min(max(logs, -most_log), most_log))
   end subroutine choose_units

   pure real(wp) function length_of(self, step)
      class(piece_curvature), intent(in) :: self
      real(wp), intent(in) :: step(:)

      length_of = norm(step/self%units)
   end function length_of

   !> A move has changed the gradients.
   subroutine learn(self, move, change, turns, multipliers)
      class(piece_curvature), intent(inout) :: self
      real(wp), contiguous, intent(in) :: move(:), change(:)  !! the latter of the Lagrangian's
      real(wp), contiguous, intent(in) :: turns(:, :), multipliers(:)  !! of the constraints in it
      real(wp) :: length

      length = self%length_of(move)
      if (length == 0) return
      call shift_multipliers(self, multipliers)
      self%steps = self%steps + 1
      self%former_level = self%level
      self%moves(:, slot_of(self, self%steps)) = move/length
      self%changes(:, slot_of(self, self%steps)) = change/length
      associate (first => size(multipliers)*modulo(self%steps, reweighted_steps))
         self%turns(:, first + 1:first + size(multipliers)) = turns/length
      end associate
      call follow_last_step(self)
   end subroutine learn

   subroutine reweigh(self, multipliers)
      class(piece_curvature), intent(inout) :: self
      real(wp), intent(in) :: multipliers(:)

      call shift_multipliers(self, multipliers)
      if (self%steps > 0) call follow_last_step(self)
   end subroutine reweigh

   subroutine shift_multipliers(self, multipliers)
      type(piece_curvature), intent(inout) :: self
      real(wp), intent(in) :: multipliers(:)
      integer :: step, first

      if (size(multipliers) == 0) return
      do step = max(self%steps - reweighted_steps, 0) + 1, self%steps
         first = size(multipliers)*modulo(step, reweighted_steps)
         call add_product(self%turns(:, first + 1:first + size(multipliers)), &
                          multipliers - self%multipliers, self%changes(:, slot_of(self, step)))
      end do
      self%multipliers = multipliers
   end subroutine shift_multipliers

   subroutine follow_last_step(self)
      type(piece_curvature), intent(inout) :: self
      real(wp) :: seen
      logical :: is_linear

      associate (change => self%changes(:, slot_of(self, self%steps)), level => self%former_level)
         seen = dot(self%moves(:, slot_of(self, self%steps)), change)
         if (size(self%multipliers) > 0) then  ! whose changes move it by orders of magnitude
            self%level = merge(max(seen, level/linear_softening), level, &
                               seen > least_cosine*norm(change*self%units))
            return
         end if
         seen = abs(seen)
         if (self%steps > 1) seen = min(seen, most_stiffening*level)
         is_linear = norm(change*self%units) <= linear_share*level
         self%level = max(seen, level/merge(linear_softening, most_softening, is_linear))
      end associate
   end subroutine follow_last_step

   pure integer function slot_of(self, step)
      type(piece_curvature), intent(in) :: self
      integer, intent(in) :: step

      slot_of = modulo(step - 1, size(self%moves, 2)) + 1
   end function slot_of

   !> The run must hold the pieces' gradients at the centre.
   subroutine build(self, run, values, weights, change, factors)
      class(piece_curvature), intent(inout) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: values(:)  !! of the pieces at the centre
      real(wp), intent(in) :: weights(:)  !! theirs at the last solution
      real(wp), intent(in) :: change  !! of f, that a step may well make
      real(wp), contiguous, intent(out) :: factors(:, :)
      real(wp), dimension(size(self%units)) :: s, y, image
      real(wp) :: curvature
      real(wp), parameter :: updates_per_step = 8  !! the mean cost, with many variables
      integer :: step, outcome, kept

      kept = min(self%steps, size(self%moves, 2))
      if (self%steps - self%built >= largeness(size(s))*kept/updates_per_step &
          .or. self%steps <= self%updated) then
         call set_diagonal(factors, diagonal(self, kept))
         if (run%sizes%pieces > 0) then
            call add_gauss_newton(self, run, values, weights, change, factors)
         else
            ! With an exact diagonal, the steps would keep any symmetry that the start shares with
            ! the problem, and converge to a saddle point or a maximum.
            s = [(irregular(step + self%steps), step=1, size(s))]
            s = sqrt(asymmetry*diagonal(self, kept))*s/norm(s)
            call add_square(factors, s)
         end if
         self%built = self%steps
         self%updated = self%steps - kept
      else
         factors = self%factors
      end if
      do step = self%updated + 1, self%steps
         if (is_interrupted(size(s))) exit
         s = self%moves(:, slot_of(self, step))
         y = self%changes(:, slot_of(self, step))
         call multiply_factored(factors, s, image, curvature)
         call update_metric(factors, damped, .false., s, y, image, curvature, outcome)
      end do
      self%updated = self%steps
      if (size(self%factors) > 0) self%factors = factors
   end subroutine build

   !> With the curvature of the rest, a variable that enters linearly would hardly move.
   pure function diagonal(self, kept)
      type(piece_curvature), intent(in) :: self
      integer, intent(in) :: kept  !! steps in the ring
      real(wp) :: diagonal(size(self%units))

      diagonal = self%level/self%units**2
      where (sum(abs(self%changes(:, :kept)), 2) &
             < linear_variable**2*diagonal*sum(abs(self%moves(:, :kept)), 2))
         diagonal = linear_variable*diagonal
      end where
   end function diagonal

   !> Each piece counts by the inverse of its size, as in reweighted least squares. The active ones
   !! and a sample of the others are enough.
   subroutine add_gauss_newton(self, run, values, weights, change, factors)
      type(piece_curvature), intent(in) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: values(:), weights(:), change
      real(wp), contiguous, intent(inout) :: factors(:, :)
      real(wp) :: row(size(self%units)), total, share
      logical :: is_active
      integer :: j, stride

      stride = 1 + size(values)/(3*size(row) + 20)
      total = size(values)
      associate (below => run%outer%slopes(:, 1), above => run%outer%slopes(:, 2))
         if (run%outer%is_sum) total = sum(above - below)
         do j = 1, size(values)
            is_active = weights(j) /= 0
            if (run%outer%is_sum) then
               is_active = is_active .and. weights(j) > below(j) .and. weights(j) < above(j)
               share = (above(j) - below(j))/(abs(values(j)) + change/total)
            else
               share = 1/(total*(abs(values(j)) + change))
            end if
            if (.not. (is_active .or. mod(j, stride) == 0) .or. .not. is_finite(share)) cycle
            if (is_interrupted(size(row))) exit
            row = sqrt(gauss_newton_share*stride*share)*run%jacobian(:, j)
            if (sum((row*self%units)**2) > self%level/size(row)) call add_square(factors, row)
         end do
      end associate
   end subroutine add_gauss_newton

   !> Add a multiple of the identity in the variables' units, as Levenberg and Marquardt do.
   subroutine damp(self, amount, factors)
      class(piece_curvature), intent(in) :: self
      real(wp), intent(in) :: amount
      real(wp), contiguous, intent(inout) :: factors(:, :)
      real(wp) :: axis(size(self%units))
      integer :: i

      do i = 1, size(axis)
         if (is_interrupted(size(axis))) exit
         axis = 0
         axis(i) = sqrt(amount)/self%units(i)
         call add_square(factors, axis)
      end do
   end subroutine damp

   pure subroutine scale_metric(factors, factor)
      real(wp), intent(inout) :: factors(:, :)
      real(wp), intent(in) :: factor
      integer :: i

      do i = 1, size(factors, 2)
         factors(i, i) = factor*factors(i, i)
      end do
   end subroutine scale_metric

end module nonsmooth_piece_curvature
