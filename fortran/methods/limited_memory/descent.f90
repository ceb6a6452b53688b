!> The descent: a proximal bundle method on the small bundle, in the diagonal part of the metric.
!!
!! It converges fast where few kinks meet, and its weights are the certificate.
module nonsmooth_limited_descent
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: dot
   use nonsmooth_limited_constants, only: roomy_effort, step_rule
   use nonsmooth_limited_curvature, only: piece_memory
   use nonsmooth_limited_model, only: small_bundle
   use nonsmooth_limited_subproblem, only: locality_of, subproblem
   use nonsmooth_proximal, only: step_record, trial_outcome
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: descent

   type :: descent_scalars
      real(wp) :: t  !! the proximal parameter
      real(wp) :: f  !! at the centre of the step under way
      real(wp) :: predicted  !! the model's decrease over that step
      real(wp) :: length  !! its squared length in the variables' units
      real(wp) :: effort  !! null steps since `begin`; those with room in the bundle count less
      type(step_record) :: steps
      logical :: crowded  !! two cuts were merged to make room for this step's
      logical :: too_far  !! the last step told the model nothing, so t must not grow
   end type descent_scalars

   type :: descent
      type(descent_scalars), pointer :: s => null()
      type(small_bundle) :: bundle
      type(subproblem) :: problem
      type(piece_memory) :: pieces
   contains
      procedure, non_overridable :: lay_out, begin, learn, plan, propose
   end type descent

contains

   subroutine lay_out(self, memory, n, slots, bounded)
      class(descent), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, slots
      logical, intent(in) :: bounded

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%bundle%lay_out(memory, n, slots, bounded)
      call self%problem%lay_out(memory, n, slots, bounded)
      call self%pieces%lay_out(memory, n)
   end subroutine lay_out

   !> Start from the best point, with the cuts and weights that the store holds.
   subroutine begin(self, run, units, t)
      class(descent), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)
      real(wp), intent(in) :: t

      self%s = descent_scalars(t=t, f=run%best_f, predicted=0, length=0, effort=0, &
                               steps=step_record(), crowded=.false., too_far=.false.)
      call self%bundle%rebuild(run%cuts, run%best_x, units)
      call self%problem%restart(run%cuts)
   end subroutine begin

   !> Take in the answer at the trial point.
   subroutine learn(self, run, units)
      class(descent), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)
      type(trial_outcome) :: trial
      real(wp) :: slope, error, rise, square, factor
      logical :: is_sparse

      associate (s => self%s, predicted => max(self%s%predicted, sqrt(tiny(slope))))
         s%too_far = run%failures > 0
         if (s%too_far) then
            call s%steps%step_back(run%failures, s%t)
            return
         end if
         call self%pieces%compare(run%x, run%g, units, is_sparse, rise, square)
         if (run%cuts%best == run%cuts%newest) then
            call self%bundle%move(run%cuts, run%best_x, self%problem%step, units)
            call self%bundle%add(run%cuts, units, run%f, 0.0_wp)
         else
            slope = dot(run%g, self%problem%step)
            call self%bundle%add(run%cuts, units, run%f - slope, s%length)
            error = max(abs(slope - (run%f - s%f)), locality_of(run)*s%length/s%t)
            s%too_far = slope - error < -s%predicted/2
            s%effort = s%effort + merge(1.0_wp, roomy_effort, s%crowded)
         end if
         trial = trial_outcome(serious=run%cuts%best == run%cuts%newest, &
                               ratio=(s%f - run%f)/predicted, restraint=1, &
                               dimension=run%sizes%n, misleading=s%too_far)
         if (s%length > 0) trial%restraint = min(s%length/s%t/predicted, 1.0_wp)
         if (trial%serious .and. is_sparse .and. trial%ratio <= 0.5_wp) then
            factor = 1
            if (square > 0) factor = 1/sqrt(min(max(s%t*rise/square, 0.7_wp), 2.0_wp))
         else
            call s%steps%follow(step_rule, trial, factor)
         end if
         s%t = factor*s%t
      end associate
   end subroutine learn

   !> Find the next step, and with it the weights and multipliers.
   subroutine plan(self, run, units)
      class(descent), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)

      call self%problem%solve(self%bundle, run, units, self%s%t, self%s%predicted)
      call self%problem%set_multipliers(run)
      call run%cuts%stamp_weighted(run%evaluations)
   end subroutine plan

   !> Ask for the end of the planned step.
   subroutine propose(self, run, units)
      class(descent), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)

      self%s%f = run%best_f
      call take_step(run%best_x, units, self%problem%step, run%x, self%s%length)
      call self%bundle%make_room(run%cuts, run%x_scale(), self%s%crowded)
   end subroutine propose

   !> x = centre + step. The step becomes what rounding has left of it.
   pure subroutine take_step(centre, units, step, x, length)
      real(wp), contiguous, intent(in) :: centre(:), units(:)
      real(wp), contiguous, intent(inout) :: step(:)
      real(wp), contiguous, intent(out) :: x(:)
      real(wp), intent(out) :: length
      integer :: i

      length = 0
      !$omp simd reduction(+:length)
      do i = 1, size(x)
         x(i) = centre(i) + step(i)
         step(i) = x(i) - centre(i)
         length = length + (step(i)/units(i))**2
      end do
   end subroutine take_step

end module nonsmooth_limited_descent
