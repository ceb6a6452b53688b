!> PMIN as a classic solver: the editions' parameters, the counters and the printed lines.
module nonsmooth_classic_pmin
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_classic_editions, only: report
   use nonsmooth_classic_run, only: classic_run, classic_sizes, classic_solver, default_to, &
                                    iterm_bad_argument, iterm_not_finite, solver_traits
   use nonsmooth_factored_bfgs, only: scaled_when_fresh, scaled_with_control, update_rules
   use nonsmooth_feasible_start, only: start_report
   use nonsmooth_kernels, only: copy
   use nonsmooth_published_minimax, only: met_non_finite, published_minimax, published_rules
   use nonsmooth_qp, only: both_sides, lower_side, qp_problem, qp_settings, upper_side
   use nonsmooth_value_search, only: bisection, search_rules
   implicit none
   private
   public :: classic_pmin, sides_for

   real(wp), parameter :: infinity = 1.0e60_wp

   type, extends(classic_solver) :: classic_pmin
      type(published_minimax) :: method
      type(qp_problem) :: problem
   contains
      procedure :: lay_out, take_parameters, start, step
   end type classic_pmin

contains

   !> The sides of every piece under IEXT. They are also its type in IA.
   pure integer function sides_for(iext) result(sides)
      integer, intent(in) :: iext

      sides = both_sides
      if (iext /= 0) sides = merge(upper_side, lower_side, iext < 0)
   end function sides_for

   subroutine lay_out(self, memory, sizes, traits)
      class(classic_pmin), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(classic_sizes), intent(in) :: sizes
      type(solver_traits), intent(out) :: traits

      traits = solver_traits("PMIN", integers=merge(5, 7, sizes%edition == report), reals=7, &
                             iterm_infeasible=-10, pieces=sizes%na, &
                             eps7=merge(1.0e-8_wp, 1.0e-10_wp, sizes%rows > 0))
      call self%method%lay_out_published(memory, sizes%n, sizes%na, sizes%rows, sizes%bounds /= 0)
   end subroutine lay_out

   subroutine take_parameters(self, run)
      class(classic_pmin), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      real(wp), parameter :: least_absolute = 1.0e-16_wp  !! the default TOLB under IEXT = 0
      logical :: early
      integer :: mec, mer
      real(wp) :: floor

      early = run%sizes%edition == report
      ! IPAR ends in the same four entries in both editions.
      associate (met => run%ipar(1), last => run%ipar(size(run%ipar) - 3:), rpar => run%rpar, &
                 absolute => run%option == 0)
         associate (mes => last(1), mit => last(2), mfv => last(3), iprnt => last(4), &
                    tolx => rpar(1), tolf => rpar(2), tolb => rpar(3), tolg => rpar(4), &
                    told => rpar(5), tols => rpar(6), xmax => rpar(7))
            mec = 1
            mer = 0
            if (.not. early) then
               call default_to(run%ipar(2), mec)
               mec = run%ipar(2)
               mer = run%ipar(3)
            end if
            call default_to(met, merge(scaled_when_fresh, scaled_with_control, early))
            call default_to(mes, bisection)
            call default_to(mit, merge(200, 1000, early))
            call default_to(mfv, merge(500, 2000, early))
            call default_to(tolx, merge(1.0e-16_wp, 1.0e-8_wp, early))
            call default_to(tolf, merge(1.0e-8_wp, 1.0e-16_wp, early))
            ! An earlier call under IEXT = 0 may have left its default in the caller's array.
            if (tolb == least_absolute) tolb = 0
            call default_to(tolb, merge(least_absolute, -infinity, absolute .and. .not. early))
            call default_to(tolg, 1.0e-6_wp)
            call default_to(told, merge(1.0e-4_wp, 1.0e-8_wp, early))
            call default_to(tols, merge(1.0e-2_wp, 1.0e-4_wp, early))
            call default_to(xmax, 1.0e3_wp)

            run%output%level = iprnt
            floor = merge(0.0_wp, -infinity, absolute)
            self%method%rules = published_rules( &
                                sides_for(run%option), tolx, tolf, tolb, tolg, told, xmax, mit, &
                                mfv, restarts_after_skip=mer > 0, &
                                search=search_rules(mes, tols, floor), &
                                update=update_rules(met, corrects=mec > 1), &
                                qp=qp_settings(published=.true., eps7=run%traits%eps7))
         end associate
      end associate
   end subroutine take_parameters

   subroutine start(self, run, feasible_start)
      class(classic_pmin), intent(inout) :: self
      type(classic_run), intent(inout) :: run
      type(start_report), intent(in) :: feasible_start

      if (run%sizes%na < 1) then
         call run%finish(iterm_bad_argument)
         return
      end if
      call self%method%start(run%x, run%gmax)
      self%method%now%additions = feasible_start%additions
      self%method%now%removals = feasible_start%removals
      run%request = self%method%now%request
   end subroutine start

   subroutine step(self, run)
      class(classic_pmin), intent(inout) :: self
      type(classic_run), intent(inout) :: run

      self%problem%gradients => run%jacobian
      if (.not. run%region%is_whole_space()) self%problem%region = run%region
      associate (method => self%method, now => self%method%now, problem => self%problem)
         call method%take_answer(problem, run%x, run%pieces)
         if (now%at_new_centre) then
            call copy_figures(method, run)
            call run%output%print_progress(run%stat, run%f, run%gmax)
            call method%go_on(problem, run%x)
         end if
         call copy_figures(method, run)
         run%request = now%request
         if (now%ending == 0) return
         call copy(method%centre, run%x)
         call copy(method%values, run%pieces)
         call run%mark_working_set(method%qp)
         call run%finish(merge(iterm_not_finite, now%ending, now%ending == met_non_finite))
      end associate
   end subroutine step

   subroutine copy_figures(method, run)
      type(published_minimax), intent(in) :: method
      type(classic_run), intent(inout) :: run

      run%f = method%now%f
      run%gmax = method%now%largest_component
      run%stat%nit = method%now%iterations
      run%stat%nfv = method%now%values
      run%stat%nfg = method%now%gradients
      run%stat%nres = method%now%restarts
      run%stat%nred = method%now%reductions
      run%stat%nadd = method%now%additions
      run%stat%nrem = method%now%removals
   end subroutine copy_figures

end module nonsmooth_classic_pmin
