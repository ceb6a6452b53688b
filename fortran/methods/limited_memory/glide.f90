!> The glide: subgradient steps with Nesterov's momentum, which need not descend.
!!
!! Where thousands of kinks meet, a method that insists on descent sticks to them. The glide keeps
!! crossing them instead, and so feels a smoothed function, on which momentum pays. Its `target` is
!! the decrease that one step predicts; it is also about how far the crossings lift f. The target
!! follows the recent progress, so the smoothing fades as fast as the run can afford.
!!
!! The cuts of each stretch of steps are merged into their mean, in which the crossings cancel.
module nonsmooth_limited_glide
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_history, only: progress_log
   use nonsmooth_kernels, only: copy
   use nonsmooth_limited_constants, only: fall_power, target_share, inertia_share, lead, &
                                          least_inertia, most_fall, most_height, most_jump, &
                                          most_rise, recent
   use nonsmooth_limited_scaling, only: scaling
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: glide

   type :: glide_scalars
      real(wp) :: target
      real(wp) :: squared_slope  !! the running mean of g'Hg
      real(wp) :: f  !! at the last point
      real(wp) :: least_target
      integer :: steps
      integer :: floor_steps  !! at the least target
      integer :: mean_slot, mean_size  !! where the cuts of this stretch are, and how many
   end type glide_scalars

   type :: glide
      type(glide_scalars), pointer :: s => null()
      real(wp), pointer, contiguous :: velocity(:) => null()
      real(wp), pointer, contiguous :: g(:) => null()  !! at the last point
      real(wp), pointer, contiguous :: work(:) => null()
   contains
      procedure, non_overridable :: lay_out, begin, learn, propose, step_size
   end type glide

contains

   subroutine lay_out(self, memory, n, work)
      class(glide), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n
      real(wp), pointer, contiguous, intent(in) :: work(:)  !! n words that others use between calls

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%velocity, n)
      call memory%take(self%g, n)
      self%work => work
   end subroutine lay_out

   subroutine begin(self, run, target, least_target)
      class(glide), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      real(wp), intent(in) :: target, least_target

      self%s = glide_scalars(target=target, squared_slope=0, f=0, steps=0, &
                             least_target=least_target, floor_steps=0, mean_slot=0, mean_size=0)
      call rest_at_best(self, run)
   end subroutine begin

   subroutine rest_at_best(self, run)
      type(glide), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      call copy(run%best_x, run%x)
      call copy(run%cuts%subgradients(:, run%cuts%lowest()), self%g)
      self%velocity = 0
      self%s%f = run%best_f
   end subroutine rest_at_best

   pure real(wp) function step_size(self)
      class(glide), intent(in) :: self

      step_size = self%s%target/max(self%s%squared_slope, sqrt(tiny(1.0_wp)))
   end function step_size

   !> The number of steps over which the momentum fades.
   pure real(wp) function inertia(progress)
      type(progress_log), intent(in) :: progress

      inertia = least_inertia + inertia_share*progress%steps
   end function inertia

   !> Take in the answer at the trial point.
   subroutine learn(self, run, metric, progress)
      class(glide), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(scaling), intent(inout) :: metric
      type(progress_log), intent(in) :: progress
      real(wp) :: wanted, fall

      associate (s => self%s)
         s%steps = s%steps + 1
         if (run%failures > 0 .or. run%f - s%f > most_jump*s%target*inertia(progress) &
             .or. run%f - run%best_f > most_height*s%target*inertia(progress)) then
            s%target = s%target*merge(0.25_wp, 0.7_wp, run%failures > 0)
            call rest_at_best(self, run)
            return
         end if
         call note_jump(metric%units, run%g, self%g, self%work)
         if (run%region%bounded) then
            call keep_free(run%region%lower, run%x, run%region%upper, self%work)
         end if
         call metric%learn(self%work)
         s%f = run%f
         wanted = target_share*progress%gain_since(recent, run%best_f)
         if (s%target <= 2*s%least_target) s%floor_steps = s%floor_steps + 1
         fall = min(most_fall, fall_power/progress%steps)
         s%target = min(max(wanted, s%least_target, (1 - fall)*s%target), most_rise*s%target)
      end associate
      ! The store holds the stretches of the recent steps.
      call add_to_mean(self%s, run, max(4, int(recent*progress%steps/run%cuts%capacity)))
   end subroutine learn

   pure subroutine note_jump(units, g, last_g, jump)
      real(wp), contiguous, intent(in) :: units(:), g(:)
      real(wp), contiguous, intent(inout) :: last_g(:)
      real(wp), contiguous, intent(out) :: jump(:)
      integer :: i

      !$omp simd
      do i = 1, size(g)
         jump(i) = units(i)*(g(i) - last_g(i))
         last_g(i) = g(i)
      end do
   end subroutine note_jump

   !> A finished mean takes a share of the weight, so that a run cut short has recent weights.
   subroutine add_to_mean(s, run, stretch)
      type(glide_scalars), intent(inout) :: s
      type(tested_run), intent(inout) :: run
      integer, intent(in) :: stretch
      real(wp), parameter :: share = 0.25_wp

      associate (cuts => run%cuts)
         if (s%mean_size == 0) then
            if (cuts%newest == cuts%best) return
            s%mean_slot = cuts%newest
         else
            call cuts%merge_into(s%mean_slot, cuts%newest, 1.0_wp/(s%mean_size + 1), &
                                 run%x_scale())
         end if
         s%mean_size = s%mean_size + 1
         if (s%mean_size < stretch) return
         cuts%weights = (1 - share)*cuts%weights
         cuts%weights(s%mean_slot) = share
         cuts%stamps(s%mean_slot) = run%evaluations
         s%mean_slot = 0
         s%mean_size = 0
      end associate
   end subroutine add_to_mean

   !> Ask for the next point.
   subroutine propose(self, run, metric, progress)
      class(glide), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(scaling), intent(in) :: metric
      type(progress_log), intent(in) :: progress
      real(wp) :: squared

      call precondition(self, run, metric, squared)
      associate (mean => self%s%squared_slope)
         if (mean == 0) mean = squared
         ! A steep slope counts at once, or the step would overshoot.
         mean = mean + merge(0.5_wp, 0.05_wp, squared > 2*mean)*(squared - mean)
      end associate
      call advance(self%step_size(), 1 - 1/inertia(progress), metric%units, self%work, &
                   self%velocity, run%x)

      associate (cuts => run%cuts)
         cuts%next = cuts%least_useful([self%s%mean_slot])
         if (cuts%weights(cuts%next) == 0) return
         cuts%weights(cuts%next) = 0
         if (sum(cuts%weights) == 0) cuts%weights(cuts%lowest()) = 1
         cuts%weights = cuts%weights/sum(cuts%weights)
      end associate
   end subroutine propose

   !> work = H g in the variables' units, and g'Hg without the variables that a bound stops.
   subroutine precondition(self, run, metric, squared)
      type(glide), intent(inout) :: self
      type(tested_run), intent(in) :: run
      type(scaling), intent(in) :: metric
      real(wp), intent(out) :: squared

      call convert(metric%units, self%g, self%work, squared)
      if (.not. run%region%bounded) then
         call metric%damp(self%work, squared)
         return
      end if
      call keep_free(run%region%lower, run%x, run%region%upper, self%work)
      call metric%damp(self%work, squared)
      call restore_bound(run%region%lower, run%x, run%region%upper, metric%units, self%g, &
                         self%work, squared)
   end subroutine precondition

   !> v becomes 0 where x is on a bound.
   pure subroutine keep_free(lower, x, upper, v)
      real(wp), contiguous, intent(in) :: lower(:), x(:), upper(:)
      real(wp), contiguous, intent(inout) :: v(:)
      real(wp) :: element
      integer :: i

      !$omp simd private(element)
      do i = 1, size(x)
         element = v(i)
         v(i) = merge(element, 0.0_wp, min(x(i) - lower(i), upper(i) - x(i)) > 0)
      end do
   end subroutine keep_free

   !> A variable on a bound follows its own slope, undamped.
   pure subroutine restore_bound(lower, x, upper, units, g, direction, squared)
      real(wp), contiguous, intent(in) :: lower(:), x(:), upper(:), units(:), g(:)
      real(wp), contiguous, intent(inout) :: direction(:)
      real(wp), intent(out) :: squared  !! the slope along it, in the variables that can move
      real(wp) :: slope, damped, below, above, room, total
      integer :: i

      total = 0
      !GCC$ vector
      do i = 1, size(x)
         slope = units(i)*g(i)
         below = x(i) - lower(i)
         above = upper(i) - x(i)
         damped = direction(i)
         direction(i) = merge(damped, slope, min(below, above) > 0)
         ! The room downhill, and a factor of 1 if there is any. A branch would keep this scalar.
         room = max(sign(below, slope), -sign(above, slope))
         total = total + ((0.5_wp - sign(0.5_wp, 0 - room))*slope)*direction(i)
      end do
      squared = total
   end subroutine restore_bound

   !> The subgradient in the variables' units, and its squared length.
   pure subroutine convert(units, g, converted, squared)
      real(wp), contiguous, intent(in) :: units(:), g(:)
      real(wp), contiguous, intent(out) :: converted(:)
      real(wp), intent(out) :: squared
      real(wp) :: total
      integer :: i

      total = 0
      !$omp simd reduction(+:total)
      do i = 1, size(g)
         converted(i) = units(i)*g(i)
         total = total + converted(i)**2
      end do
      squared = total
   end subroutine convert

   !> The driver clips x. The velocity is not clipped: it keeps a variable on its bound for as long
   !! as the mean subgradient points there.
   pure subroutine advance(t, momentum, units, direction, velocity, x)
      real(wp), intent(in) :: t, momentum
      real(wp), contiguous, intent(in) :: units(:), direction(:)
      real(wp), contiguous, intent(inout) :: velocity(:), x(:)
      real(wp) :: push
      integer :: i

      !$omp simd private(push)
      do i = 1, size(x)
         push = -t*units(i)*direction(i)
         velocity(i) = momentum*velocity(i) + push
         x(i) = x(i) + momentum*velocity(i) + lead*push
      end do
   end subroutine advance

end module nonsmooth_limited_glide
