!> The method for sums as Python calls it. Its cuts lie in a second array, which Python enlarges.
module nonsmooth_term_entry
   use, intrinsic :: iso_c_binding, only: c_char, c_double, c_int, c_int64_t, c_loc
   use nonsmooth_arena, only: arena, name_length
   use nonsmooth_driver, only: advance
   use nonsmooth_driver_entry, only: open_state
   use nonsmooth_method, only: method
   use nonsmooth_stopping_test, only: tested_run
   use nonsmooth_term_bundle, only: term_bundle
   use nonsmooth_term_cuts, only: bundle_sizes, term_cuts
   implicit none
   private
   public :: bundle_words, locate_in_bundle, step_with_bundle

   integer, parameter :: size_count = 5  !! components of bundle_sizes

contains

   subroutine bundle_words(sizes, words) bind(c, name="nonsmooth_bundle_words")
      integer(c_int), intent(in) :: sizes(size_count)
      integer(c_int64_t), intent(out) :: words
      type(arena) :: counter
      type(term_cuts) :: cuts

      call cuts%lay_out(counter, named(sizes))
      words = counter%used
   end subroutine bundle_words

   !> As `locate` does for a run's state.
   subroutine locate_in_bundle(sizes, name, place) bind(c, name="nonsmooth_locate_in_bundle")
      integer(c_int), intent(in) :: sizes(size_count)
      character(kind=c_char), intent(in) :: name(name_length)
      integer(c_int64_t), intent(out) :: place(5)
      type(arena) :: counter
      type(term_cuts) :: cuts

      call counter%search_for(name)
      call cuts%lay_out(counter, named(sizes))
      place = counter%place_found()
   end subroutine locate_in_bundle

   subroutine step_with_bundle(state, sizes, bundle, request) &
      bind(c, name="nonsmooth_step_with_bundle")
      real(c_double), target, intent(inout) :: state(8), bundle(1)  !! their first words
      integer(c_int), intent(in) :: sizes(size_count)
      integer(c_int), intent(out) :: request
      type(tested_run) :: run
      class(method), allocatable :: solver
      type(arena) :: memory
      integer(c_int64_t) :: words

      call open_state(state, run, solver)
      call bundle_words(sizes, words)
      call memory%lend(c_loc(bundle), words)
      select type (solver)
      type is (term_bundle)
         call solver%state%cuts%lay_out(memory, named(sizes))
      end select
      call advance(run, solver)
      request = run%request
   end subroutine step_with_bundle

   pure type(bundle_sizes) function named(sizes)
      integer(c_int), intent(in) :: sizes(size_count)

      named = bundle_sizes(sizes(1), sizes(2), sizes(3), sizes(4), sizes(5))
   end function named

end module nonsmooth_term_entry
