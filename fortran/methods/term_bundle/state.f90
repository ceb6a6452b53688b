!> What the method for sums keeps from one step to the next.
module nonsmooth_term_state
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_proximal, only: step_record
   use nonsmooth_run, only: run_sizes
   use nonsmooth_term_cuts, only: term_cuts
   use nonsmooth_term_final_phase, only: term_final_phase
   use nonsmooth_term_metric, only: term_metric
   implicit none
   private
   public :: term_state

   type :: method_scalars
      type(step_record) :: steps
      type(term_final_phase) :: final
      real(wp) :: f  !! at the centre
      real(wp) :: decrease  !! that the model predicts for the step
      real(wp) :: square  !! of the step's length in the metric; it has the units of f
      real(wp) :: comparisons  !! of a cut with a value, for each term
      real(wp) :: margin  !! of the feasibility cuts, in rounding errors
      integer :: probes  !! subproblems since the last evaluation
      integer :: rejections  !! trials in a row that have brought feasibility cuts
      integer :: steps_taken  !! since the start
      integer :: next_whitening, next_showing  !! the evaluations before which neither is repeated
      integer :: entries  !! of the last evaluation's slopes
   end type method_scalars

   type :: term_state
      type(method_scalars), pointer :: s => null()
      type(term_cuts) :: cuts  !! the caller attaches them before each step
      type(term_metric) :: metric
      !> The order of the factor from which the caller solves the subproblems; 0: it cannot.
      integer, pointer :: most_working => null()
      integer, pointer :: is_delegated => null()
      !> 1: some terms are missing from the evaluation, but the others show that it is not the best.
      integer, pointer :: is_partial => null()
      integer, pointer :: is_warm => null()  !! 1: the next start keeps the metric that it finds
      integer, pointer :: is_refuted => null()  !! 1: the cuts of a warm start have been dropped
      real(wp), pointer :: precision => null()  !! of the values' type, if that is coarser than ours
      ! For the caller's solver, which leaves its status, and the end of the step in run%x.
      real(wp), pointer :: qp_scale => null()  !! H over the metric's diagonal
      real(wp), pointer :: qp_decrease => null()  !! a guess at the decrease, for its scaling
      integer, pointer :: qp_status => null()
      real(wp), pointer, contiguous :: centre(:) => null(), direction(:) => null()
      real(wp), pointer, contiguous :: row_multipliers(:) => null(), bound_multipliers(:) => null()
      real(wp), pointer, contiguous :: aggregate(:) => null()  !! the step is -H aggregate
      real(wp), pointer, contiguous :: expected(:) => null()  !! the terms' part in that
      real(wp), pointer, contiguous :: slope_squares(:) => null()  !! for the variables' units
   contains
      procedure, non_overridable :: lay_out
   end type term_state

contains

   subroutine lay_out(self, memory, sizes)
      class(term_state), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(run_sizes), intent(in) :: sizes

      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call memory%take(self%most_working, "most_working")
      call memory%take(self%is_delegated, "is_delegated")
      call memory%take(self%is_partial, "is_partial")
      call memory%take(self%is_warm, "term_is_warm")
      call memory%take(self%is_refuted, "term_is_refuted")
      call memory%take(self%precision, "term_precision")
      call memory%take(self%qp_scale, "qp_scale")
      call memory%take(self%qp_decrease, "qp_decrease")
      call memory%take(self%qp_status, "qp_status")
      call memory%take(self%centre, sizes%n, "qp_centre")
      call memory%take(self%direction, sizes%n)
      call memory%take(self%row_multipliers, sizes%rows, "qp_row_multipliers")
      call memory%take(self%bound_multipliers, sizes%n*sizes%bounds, "qp_bound_multipliers")
      call memory%take(self%aggregate, sizes%n)
      call memory%take(self%expected, sizes%n)
      call memory%take(self%slope_squares, sizes%n)
      call self%metric%lay_out(memory, sizes%n)
   end subroutine lay_out

end module nonsmooth_term_state
