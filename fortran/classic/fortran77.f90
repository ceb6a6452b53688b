!> All that the routines with the original names need. They use no other module, since Meson sees
!! only the last one of the file that join.py makes.
module nonsmooth_fortran77
   use nonsmooth_classic_bundle_calls, only: solve_easy, solve_general
   use nonsmooth_classic_direction_module, only: find_direction
   use nonsmooth_classic_editions, only: guide, report, toms811
   use nonsmooth_classic_kept_state, only: kept_bundle, kept_search, prepare_bundle
   use nonsmooth_classic_linked_call, only: write_back
   use nonsmooth_classic_minimax_modules, only: pmin_direction => find_direction, update_factors
   use nonsmooth_classic_pmin_calls, only: pmin_easy => solve_easy, pmin_general => solve_general
   use nonsmooth_classic_search_modules, only: difference_hessian, search_with_slopes, &
                                               search_with_values, search_words
   use nonsmooth_classic_solvers, only: pbun_id, pnew_id, pvar_id
   use nonsmooth_classic_subproblem, only: solve_subproblem
   use nonsmooth_classic_user_routines, only: report_missing
   implicit none
   public
end module nonsmooth_fortran77
