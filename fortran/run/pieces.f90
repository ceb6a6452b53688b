!> The objective that the pieces make: the largest of them, or the sum of their kinked multiples.
module nonsmooth_pieces
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: copy, multiply
   use nonsmooth_run, only: run_state
   implicit none
   private
   public :: combined_value, take_combined_gradient

contains

   !> It is NaN if any piece is.
   pure real(wp) function combined_value(run) result(f)
      class(run_state), intent(in) :: run

      if (any(run%pieces /= run%pieces)) then
         f = sum(run%pieces)
      else if (run%needs%sums_pieces) then
         f = sum(max(run%piece_slopes(:, 1)*run%pieces, run%piece_slopes(:, 2)*run%pieces))
      else
         f = run%pieces(highest(run))
         if (run%absolute /= 0) f = abs(f)
      end if
   end function combined_value

   !> Put a subgradient into run%g.
   subroutine take_combined_gradient(run)
      class(run_state), intent(inout) :: run

      if (run%needs%sums_pieces) then
         call multiply(run%jacobian, merge(run%piece_slopes(:, 1), run%piece_slopes(:, 2), &
                                           run%pieces < 0), run%g)
      else
         call copy(run%jacobian(:, highest(run)), run%g)
         if (run%absolute /= 0 .and. run%pieces(highest(run)) < 0) run%g = -run%g
      end if
   end subroutine take_combined_gradient

   pure integer function highest(run)
      class(run_state), intent(in) :: run

      if (run%absolute /= 0) then
         highest = maxloc(abs(run%pieces), 1)
      else
         highest = maxloc(run%pieces, 1)
      end if
   end function highest

end module nonsmooth_pieces
