!> Linear quantile regression as Python calls it.
module nonsmooth_regression_entry
   use, intrinsic :: iso_c_binding, only: c_double, c_f_pointer, c_int, c_int64_t, c_loc
   use nonsmooth_interruption, only: forget_interruption, interrupt_after
   use nonsmooth_regression_fit, only: regression_fit
   use nonsmooth_regression_matrix, only: by_columns, by_rows, compressed, design_matrix
   use nonsmooth_regression_problem, only: regression_problem
   use nonsmooth_status, only: not_finite, stopped, success
   implicit none
   private
   public :: fit_quantiles

   type, bind(c) :: regression_sizes
      integer(c_int) :: m, n, layout, extra, singles, quantiles, most_steps, most_free
   end type regression_sizes

contains

   !> The arrays are those of `regression_problem`. Each quantile starts from the one before.
   !! Once one needs more than `most_free` variables, it and the rest have the status `stopped`.
   subroutine fit_quantiles(sizes, seconds, values, columns, starts, b, weights, extra_values, &
                            extra_columns, extra_starts, kinks, quantiles, x, losses, multipliers, &
                            outcomes) bind(c, name="nonsmooth_regression")
      type(regression_sizes), intent(in) :: sizes
      real(c_double), intent(in) :: seconds  !! for all quantiles
      real(c_double), target, intent(in) :: values(1), extra_values(1)
      integer(c_int), target, intent(in) :: columns(1), extra_columns(1)
      integer(c_int64_t), target, intent(in) :: starts(1), extra_starts(1)
      real(c_double), target, intent(in) :: b(sizes%m), weights(sizes%m)
      real(c_double), target, intent(in) :: kinks(sizes%extra, 3)  !! targets, and the two slopes
      real(c_double), intent(in) :: quantiles(sizes%quantiles)
      real(c_double), intent(inout) :: x(sizes%n, sizes%quantiles), losses(sizes%quantiles)
      real(c_double), intent(inout) :: multipliers(sizes%extra, sizes%quantiles)
      integer(c_int), intent(out) :: outcomes(2, sizes%quantiles)  !! the status, and the steps
      type(regression_problem) :: problem
      type(regression_fit) :: fit
      logical :: finite
      integer :: q

      call forget_interruption()
      call interrupt_after(seconds)
      problem%most_free = sizes%most_free
      problem%data = viewed(sizes%m, sizes%n, sizes%layout, values, columns, starts)
      problem%extra = viewed(sizes%extra, sizes%n, compressed, extra_values, extra_columns, &
                             extra_starts)
      problem%b => b
      problem%weights => weights
      problem%singles = sizes%singles
      problem%targets => kinks(:, 1)
      problem%below => kinks(:, 2)
      problem%above => kinks(:, 3)
      call problem%measure(finite)
      outcomes(1, :) = merge(stopped, not_finite, finite)
      outcomes(2, :) = 0
      if (.not. finite) return
      do q = 1, sizes%quantiles
         problem%quantile = quantiles(q)
         call fit%solve(problem, sizes%most_steps)
         x(:, q) = problem%units*fit%x
         losses(q) = fit%loss
         outcomes(:, q) = [fit%solver%status, fit%solver%steps]
         if (fit%solver%status == success) multipliers(:, q) = fit%multipliers(problem)
         if (fit%solver%status == stopped) exit
      end do
      call fit%release()
   end subroutine fit_quantiles

   type(design_matrix) function viewed(m, n, layout, values, columns, starts) result(a)
      integer, intent(in) :: m, n, layout
      real(c_double), target, intent(in) :: values(1)
      integer(c_int), target, intent(in) :: columns(1)
      integer(c_int64_t), target, intent(in) :: starts(1)

      a = design_matrix(m, n, layout)
      select case (layout)
      case (by_rows)
         call c_f_pointer(c_loc(values), a%dense, [n, m])
      case (by_columns)
         call c_f_pointer(c_loc(values), a%dense, [m, n])
      case default
         call c_f_pointer(c_loc(starts), a%starts, [m + 1])
         call c_f_pointer(c_loc(values), a%values, [a%starts(m + 1)])
         call c_f_pointer(c_loc(columns), a%columns, [a%starts(m + 1)])
      end select
   end function viewed

end module nonsmooth_regression_entry
