!> The default for many variables: the metric bundle method in its blocked form, after an opening
!! by the limited-memory method where that pays.
!!
!! That is so in two cases. With sparse subgradients each step moves only a few variables, and a
!! metric has nothing to learn for as long as the steps succeed. And the first long steps may run
!! into thousands of bounds, which the opening takes at once and the metric's QP one at a time. A
!! long opening does harm: it leaves a point in the kinks, from which the metric learns slowly.
module nonsmooth_staged
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_cuts, only: cut_store
   use nonsmooth_limited, only: has_few_slopes, limited_memory
   use nonsmooth_method, only: method
   use nonsmooth_metric_bundle, only: metric_bundle
   use nonsmooth_policy, only: many_bounds
   use nonsmooth_polyhedron, only: is_limit
   use nonsmooth_run, only: method_needs, run_sizes
   use nonsmooth_staged_constants, only: bounded_effort, sparse_effort
   use nonsmooth_status, only: need_value, running, stalled
   use nonsmooth_stopping_test, only: tested_run
   implicit none
   private
   public :: staged_method

   type, extends(method) :: staged_method
      integer, pointer :: is_opening => null()
      real(wp), pointer :: most_effort => null()  !! of the opening
      integer :: opening_cuts = 0
      type(limited_memory) :: opening
      type(metric_bundle) :: bundle
   contains
      procedure :: lay_out, set_defaults, start, step
   end type staged_method

contains

   subroutine lay_out(self, memory, sizes, needs)
      class(staged_method), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes
      type(method_needs), intent(out) :: needs

      call memory%take(self%is_opening, "is_opening")
      call memory%take(self%most_effort, "opening_effort")
      call self%opening%lay_out(memory, sizes, needs)
      self%opening_cuts = needs%cuts
      call self%bundle%lay_out_blocked(memory, sizes, needs)
      needs%watches_concavity = .false.
   end subroutine lay_out

   subroutine set_defaults(self, run)
      class(staged_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run

      self%is_opening = 1
      call self%opening%set_defaults(run)
      call self%bundle%set_defaults(run)
   end subroutine set_defaults

   subroutine start(self, run)
      class(staged_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(cut_store) :: whole

      self%most_effort = merge(sparse_effort, 0.0_wp, has_few_slopes(run%g))
      if (run%region%bounded) then
         if (count(is_limit(run%region%lower) .or. is_limit(run%region%upper)) > many_bounds) then
            self%most_effort = bounded_effort
         end if
      end if
      ! The opening could neither hold more cuts, nor follow the options of the bundle method.
      if (self%most_effort == 0 .or. run%cuts%count > self%opening_cuts &
          .or. self%bundle%has_options()) self%is_opening = 0
      if (self%is_opening == 0) then
         call self%bundle%start(run)
         return
      end if
      whole = run%cuts
      call run%cuts%restrict(self%opening_cuts)
      call self%opening%start(run)
      run%cuts = whole
   end subroutine start

   subroutine step(self, run)
      class(staged_method), intent(inout) :: self
      type(tested_run), intent(inout) :: run
      type(cut_store) :: whole

      if (self%is_opening == 0) then
         call self%bundle%step(run)
         return
      end if
      whole = run%cuts
      call run%cuts%restrict(self%opening_cuts)
      call self%opening%step(run)
      run%cuts = whole
      if (run%failures > 0) return
      if (run%status == stalled .or. &
          (run%status == running .and. self%opening%effort() > self%most_effort)) then
         self%is_opening = 0
         run%status = running
         run%request = need_value
         call self%bundle%take_over(run, self%opening%units(), self%opening%predicted(), &
                                    self%opening%progress)
      end if
   end subroutine step

end module nonsmooth_staged
