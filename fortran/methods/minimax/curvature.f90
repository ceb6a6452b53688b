!> The metric B of the subproblem, which is built anew at each centre.
!!
!! It is BFGS's for the recent steps, from a diagonal that follows the curvature last seen. So it
!! falls in untried directions too where the pieces are nearly linear, and forgets nothing by that.
!! A trace of the Gauss-Newton matrix then takes over, in which nearly parallel gradients (a column
!! of time stamps, plain powers) are as distinct as any.
module nonsmooth_piece_curvature
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp, is_finite
   use nonsmooth_arena, only: arena
   use nonsmooth_factored_bfgs, only: add_square, multiply_factored, never_scaled, set_diagonal, &
                                      update_metric, update_rules
   use nonsmooth_kernels, only: dot, norm
   use nonsmooth_minimax_constants, only: gauss_newton_share, least_curvature, linear_share, &
                                          linear_softening, most_softening, most_stiffening, &
                                          spare_steps, weight_of_size
   use nonsmooth_run, only: run_state
   use nonsmooth_units, only: estimate_units
   implicit none
   private
   public :: piece_curvature, scale_metric

   type(update_rules), parameter :: damped = update_rules(scaling=never_scaled, corrects=.true., &
                                                          least_curvature=least_curvature, &
                                                          corrected_curvature=least_curvature)

   type :: curvature_scalars
      real(wp) :: level  !! of the diagonal, in the variables' units
      integer :: steps  !! since the last restart
   end type curvature_scalars

   type :: piece_curvature
      type(curvature_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: units(:) => null()
      !> A ring of steps of length 1, and of the changes in the Lagrangian's gradient along them.
      real(wp), pointer, contiguous :: moves(:, :) => null(), changes(:, :) => null()
   contains
      procedure, non_overridable :: lay_out, choose_units, length_of, learn, build, damp
   end type piece_curvature

contains

   subroutine lay_out(self, memory, n)
      class(piece_curvature), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%units, n)
      call memory%take(self%moves, n, n + spare_steps)
      call memory%take(self%changes, n, n + spare_steps)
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

   !> A move has changed the Lagrangian's gradient.
   subroutine learn(self, move, change)
      class(piece_curvature), intent(inout) :: self
      real(wp), contiguous, intent(in) :: move(:), change(:)
      real(wp) :: length, seen
      logical :: is_linear

      length = self%length_of(move)
      if (length == 0) return
      associate (s => self%s, newest => slot_of(self, self%s%steps + 1))
         self%moves(:, newest) = move/length
         self%changes(:, newest) = change/length
         seen = abs(dot(self%moves(:, newest), self%changes(:, newest)))
         if (s%steps > 0) seen = min(seen, most_stiffening*s%level)
         is_linear = norm(self%changes(:, newest)*self%units) <= linear_share*s%level
         s%level = max(seen, s%level/merge(linear_softening, most_softening, is_linear))
         s%steps = s%steps + 1
      end associate
   end subroutine learn

   pure integer function slot_of(self, step)
      type(piece_curvature), intent(in) :: self
      integer, intent(in) :: step

      slot_of = modulo(step, size(self%moves, 2)) + 1
   end function slot_of

   !> The run must hold the pieces' gradients at the centre.
   subroutine build(self, run, values, weights, change, factors)
      class(piece_curvature), intent(in) :: self
      class(run_state), intent(in) :: run
      real(wp), intent(in) :: values(:)  !! of the pieces at the centre
      real(wp), intent(in) :: weights(:)  !! theirs at the last solution
      real(wp), intent(in) :: change  !! of f, that a step may well make
      real(wp), contiguous, intent(out) :: factors(:, :)
      real(wp), dimension(size(self%units)) :: s, y, image
      real(wp) :: curvature
      integer :: step, outcome

      call set_diagonal(factors, self%s%level/self%units**2)
      call add_gauss_newton(self, run, values, weights, change, factors)
      do step = max(self%s%steps - size(self%moves, 2), 0) + 1, self%s%steps
         s = self%moves(:, slot_of(self, step))
         y = self%changes(:, slot_of(self, step))
         call multiply_factored(factors, s, image, curvature)
         call update_metric(factors, damped, .false., s, y, image, curvature, outcome)
      end do
   end subroutine build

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
      associate (below => run%piece_slopes(:, 1), above => run%piece_slopes(:, 2))
         if (run%needs%sums_pieces) total = sum(above - below)
         do j = 1, size(values)
            is_active = weights(j) /= 0
            if (run%needs%sums_pieces) then
               is_active = is_active .and. weights(j) > below(j) .and. weights(j) < above(j)
               share = (above(j) - below(j))/(abs(values(j)) + change/total)
            else
               share = 1/(total*(abs(values(j)) + change))
            end if
            if (.not. (is_active .or. mod(j, stride) == 0) .or. .not. is_finite(share)) cycle
            row = sqrt(gauss_newton_share*stride*share)*run%jacobian(:, j)
            if (sum((row*self%units)**2) > self%s%level/size(row)) call add_square(factors, row)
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
