!> What the default method remembers, and how its metric begins.
module nonsmooth_metric_state
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_bundle_size, only: bundle_size
   use nonsmooth_final_phase, only: final_phase
   use nonsmooth_kernels, only: multiply_transposed, norm
   use nonsmooth_method, only: method
   use nonsmooth_metric_model, only: cut_model
   use nonsmooth_metric_size_constants, only: bundle_words
   use nonsmooth_policy, only: affords_moments, full_bundle, largeness, most_dense_order
   use nonsmooth_proximal, only: step_record
   use nonsmooth_qp, only: metric_changed
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_step_control, only: step_control
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_units, only: first_step_length
   implicit none
   private
   public :: bundle_state, lay_out_with, begin_metric, learned, test_units, whitened

   ! Where the metric comes from.
   integer, parameter :: learned = 0, test_units = 1, whitened = 2

   type :: bundle_scalars
      type(step_record) :: steps
      real(wp) :: f  !! at the centre
      logical :: warm
      type(final_phase) :: final
      real(wp) :: drift  !! of the centre since the cuts' radii were measured, in their limit
      real(wp) :: fresh_f = huge(1.0_wp)  !! when the metric last began afresh
      integer :: origin = learned
   end type bundle_scalars

   type, abstract, extends(method) :: bundle_state
      type(bundle_scalars), pointer :: s => null()
      real(wp), pointer :: max_step => null(), locality => null()  !! options; the latter < 0: none
      class(cut_model), allocatable :: model
      type(step_control) :: control
      type(bundle_size) :: room
      real(wp), pointer, contiguous :: units(:) => null(), change(:) => null()
      real(wp), pointer, contiguous :: radius_errors(:) => null()  !! under a locality penalty
   end type bundle_state

contains

   subroutine lay_out_with(self, memory, sizes, rows, needs)
      class(bundle_state), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      integer, intent(in) :: rows  !! of the QP
      type(method_needs), intent(out) :: needs

      needs = method_needs(cuts=full_bundle(sizes%n), weighs_cuts=.true., &
                           watches_concavity=.true.)
      needs%whitens = affords_moments(sizes%n) .and. sizes%nonlinear == 0
      if (allocated(self%model)) then
         needs%cuts = min(needs%cuts, &
                          bundle_words(merge(1, 2, sizes%n <= most_dense_order))/sizes%n)
      else
         allocate (cut_model :: self%model)
      end if
      if (sizes%bundle_size > 0) needs%cuts = sizes%bundle_size
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%max_step, "max_step")
      call memory%take(self%locality, "locality")
      call memory%take(self%units, sizes%n)
      call memory%take(self%change, sizes%n)
      call memory%take(self%radius_errors, needs%cuts)
      call self%control%lay_out(memory, largeness(sizes%n))
      call self%room%lay_out(memory, sizes%n, needs%cuts, &
                             adapts=sizes%nonlinear == 0 .and. sizes%bundle_size == 0)
      call self%model%lay_out(memory, sizes%n, needs%cuts, rows, sizes%bounds /= 0, &
                              merge(self%control%weight, 0.0_wp, &
                                    rows == 0 .or. sizes%nonlinear > 0))
   end subroutine lay_out_with

   !> The caller may have left a metric in metric_root, and cuts in the store.
   subroutine begin_metric(self, run, f, g)
      class(bundle_state), intent(inout) :: self
      type(tested_run), intent(in) :: run
      real(wp), intent(in) :: f
      real(wp), contiguous, intent(in) :: g(:)
      real(wp), parameter :: warm_share = 0.03_wp  !! of a cold start's first step
      real(wp) :: slope, decrease

      associate (model => self%model)
         self%s = bundle_scalars(step_record(), f, .false., final_phase(), 1)
         call metric_changed(model%qp)
         model%centre = run%x
         call model%renew_values(run%cuts)
         slope = norm(g)
         if (slope == 0) slope = 1
         decrease = first_step_length(f, slope, norm(run%x))*slope
         self%change = 0
         if (size(model%root) > 0) then
            if (model%root(1, 1) /= 0) call multiply_transposed(model%root, g, self%change)
         end if
         self%s%warm = norm(self%change) > 0 .and. norm(self%change) < huge(slope)
         ! A metric that noise has taught may have collapsed, and would end the run again at once.
         if (run%iterations > 0 .and. run%limits%is_noisy) self%s%warm = .false.
         if (self%s%warm) then
            model%root = model%root/norm(self%change)
            model%scale = decrease*warm_share
            call model%guess_squares(run%cuts, f)
         else
            model%scale = decrease
            call model%make_diagonal(run%cuts, self%units/slope)
         end if
      end associate
   end subroutine begin_metric

end module nonsmooth_metric_state
