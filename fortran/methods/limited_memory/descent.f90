!> The descent: a proximal bundle method on the small bundle, in the diagonal part of the metric.
!!
!! It converges fast where few kinks meet, and its weights are the certificate.
module nonsmooth_limited_descent
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_kernels, only: dot
   use nonsmooth_limited_constants, only: fair_growth, good_growth, least_restraint, null_factor, &
                                          roomy_effort, streak_growth, wild_factor
   use nonsmooth_limited_curvature, only: piece_memory
   use nonsmooth_limited_model, only: small_bundle
   use nonsmooth_limited_subproblem, only: locality_of, subproblem
   use nonsmooth_stopping_test, only: tested_run, verdict
   implicit none
   private
   public :: descent

   type :: descent_scalars
      real(wp) :: t  !! the inverse of the proximal weight
      real(wp) :: f  !! at the centre of the step under way
      real(wp) :: predicted  !! the model's decrease over that step
      real(wp) :: length  !! its squared length in the variables' units
      real(wp) :: effort  !! null steps since `begin`; those with room in the bundle count less
      integer :: streak  !! serious steps in a row
      integer :: patience  !! the streak after which t grows, however little the steps gain
      logical :: crowded  !! two cuts were merged to make room for this step's
      logical :: too_far  !! the last step told the model nothing, so t must not grow
   end type descent_scalars

   type :: descent
      type(descent_scalars), pointer :: s => null()
      type(small_bundle) :: bundle
      type(subproblem) :: problem
      type(piece_memory) :: pieces
   contains
      procedure, non_overridable :: lay_out, begin, learn, plan, propose, seek_certificate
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

      self%s = descent_scalars(t=t, f=run%best_f, predicted=0, length=0, effort=0, streak=0, &
                               patience=4, crowded=.false., too_far=.false.)
      call self%bundle%rebuild(run%cuts, run%best_x, units)
      call self%problem%restart(run%cuts)
   end subroutine begin

   !> Take in the answer at the trial point.
   subroutine learn(self, run, units)
      class(descent), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)
      real(wp) :: slope, rise, square
      logical :: is_sparse

      associate (s => self%s)
         s%too_far = run%failures > 0
         if (.not. s%too_far) call self%pieces%compare(run%x, run%g, units, is_sparse, rise, square)
         if (s%too_far) then
            s%t = s%t/4
            s%streak = 0
         else if (run%cuts%best == run%cuts%newest) then
            call self%bundle%move(run%cuts, run%best_x, self%problem%step, units)
            call self%bundle%add(run%cuts, units, run%f, 0.0_wp)
            if (.not. is_sparse .or. s%f - run%f > s%predicted/2) then
               call after_serious_step(s, s%f - run%f)
            else if (square > 0) then
               s%t = s%t/sqrt(min(max(s%t*rise/square, 0.7_wp), 2.0_wp))
            end if
         else
            slope = dot(run%g, self%problem%step)
            call self%bundle%add(run%cuts, units, run%f - slope, s%length)
            call after_null_step(s, run%f - s%f, slope, locality_of(run))
         end if
         ! A t that no longer restrains the step leaves far cuts their full say, and the QP its
         ! rounding errors.
         if (s%predicted > 0 .and. s%length > 0) then
            s%t = min(s%t, max(s%t/100, s%length/(s%predicted*least_restraint)))
         end if
      end associate
   end subroutine learn

   pure subroutine after_serious_step(s, gain)
      type(descent_scalars), intent(inout) :: s
      real(wp), intent(in) :: gain

      s%streak = s%streak + 1
      if (gain > s%predicted/2) then
         s%t = s%t*merge(good_growth**2, good_growth, s%streak > 3)
      else if (gain > s%predicted/10) then
         s%t = s%t*fair_growth
      else if (s%streak > s%patience) then
         s%t = s%t*streak_growth
      end if
   end subroutine after_serious_step

   pure subroutine after_null_step(s, rise, slope, locality)
      type(descent_scalars), intent(inout) :: s
      real(wp), intent(in) :: rise, slope, locality
      real(wp) :: error, interpolated

      error = max(abs(slope - rise), locality*s%length/s%t)
      interpolated = max(s%predicted/(2*(rise + s%predicted)), 0.1_wp)
      s%too_far = slope - error < -s%predicted/2
      if (s%streak > s%patience) then
         s%t = s%t*interpolated
         s%patience = 2*s%streak
      else if (rise > 1000*s%predicted) then
         s%t = s%t*wild_factor
      else if (s%too_far) then
         s%t = s%t/2
      else if (error > s%predicted) then
         s%t = s%t*null_factor
      end if
      s%streak = 0
      s%effort = s%effort + merge(1.0_wp, roomy_effort, s%crowded)
   end subroutine after_null_step

   !> Find the next step, and with it the weights and multipliers.
   subroutine plan(self, run, units)
      class(descent), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), contiguous, intent(in) :: units(:)

      call self%problem%solve(self%bundle, run, units, self%s%t, self%s%predicted)
      call self%problem%set_multipliers(run)
      call run%cuts%stamp_weighted(run%evaluations)
   end subroutine plan

   !> Weigh the cuts in the test's own units, and test them. The descent must then begin again.
   subroutine seek_certificate(self, run, passed, shares)
      class(descent), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      logical, intent(out) :: passed
      type(verdict), intent(out) :: shares
      real(wp) :: t
      integer :: j

      call run%renew_x_scale()
      associate (units => run%x_scale(), values => self%bundle%values)
         t = run%sizes%n*(run%limits%tolerance/run%limits%slope)/run%limits%slope
         call self%begin(run, units, t)
         do j = 1, run%cuts%count
            values(j) = run%best_f - max(abs(run%best_f - values(j)), &
                                         run%limits%tolerance*run%radius_of(run%cuts, j))
         end do
         call self%plan(run, units)
      end associate
      call run%may_stop(passed, shares)
   end subroutine seek_certificate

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
