!> Changes to the factor of M = L L' that cost O(k**2), for L of order k.
!!
!! L is the leading lower triangle of a larger square array. In that form every rotation runs down
!! two columns, in vector instructions.
module nonsmooth_cholesky
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: dot, rotate, rotate_up, short, solve_lower
   implicit none
   private
   public :: append_row, remove_row, add_rank_one, subtract_rank_one

contains

   !> Border M by a column m and a corner c, given w = inverse(L) m and pivot = sqrt(c - w'w).
   pure subroutine append_row(factor, w, pivot)
      real(wp), contiguous, intent(inout) :: factor(:, :)
      real(wp), intent(in) :: w(:), pivot
      integer :: k

      k = size(w) + 1
      factor(k, :k - 1) = w
      factor(k, k) = pivot
   end subroutine append_row

   !> Strike row and column `gone` from M, of order size(work).
   pure subroutine remove_row(factor, gone, work, solution)
      real(wp), contiguous, intent(inout) :: factor(:, :)
      integer, intent(in) :: gone
      real(wp), contiguous, intent(out) :: work(:)
      real(wp), intent(inout), optional :: solution(:)  !! of L y = b; it follows, as b loses a row
      real(wp) :: cosine, sine, carried
      integer :: i, j, k

      k = size(work)
      do j = 1, gone - 1
         factor(gone:k - 1, j) = factor(gone + 1:k, j)
      end do
      work(gone + 1:k) = factor(gone + 1:k, gone)
      carried = 0
      if (present(solution)) carried = solution(gone)
      do j = gone, k - 1
         call choose_rotation(work(j + 1), factor(j + 1, j + 1), cosine, sine)
         if (k - j > short) then
            call rotate_up(cosine, sine, work(j + 1:k), factor(j + 1:k, j + 1), factor(j:k - 1, j))
         else
            do i = j + 1, k
               factor(i - 1, j) = cosine*work(i) + sine*factor(i, j + 1)
               work(i) = cosine*factor(i, j + 1) - sine*work(i)
            end do
         end if
         if (present(solution)) then
            solution(j) = cosine*carried + sine*solution(j + 1)
            carried = cosine*solution(j + 1) - sine*carried
         end if
      end do
   end subroutine remove_row

   !> M = M + v v'. The vector is destroyed.
   pure subroutine add_rank_one(factor, v)
      real(wp), contiguous, intent(inout) :: factor(:, :), v(:)
      real(wp) :: cosine, sine
      integer :: j, k

      k = size(v)
      do j = 1, k
         call choose_rotation(factor(j, j), v(j), cosine, sine)
         call rotate(cosine, sine, factor(j:k, j), v(j:k))
      end do
   end subroutine add_rank_one

   !> M = M - v v', by the orthogonal method of LINPACK's DCHDD. The vector is destroyed.
   pure subroutine subtract_rank_one(factor, v, done)
      real(wp), contiguous, intent(inout) :: factor(:, :), v(:)
      logical, intent(out) :: done  !! false, with L unchanged, if the result is nearly singular
      real(wp), parameter :: least_remainder = 1.0e-8_wp
      real(wp) :: cosine, sine, remainder
      integer :: j, k

      k = size(v)
      call solve_lower(factor, v, unit=.false.)
      remainder = 1 - dot(v, v)
      done = remainder > least_remainder
      if (.not. done) return
      remainder = sqrt(remainder)
      do j = k, 1, -1
         call choose_rotation(remainder, v(j), cosine, sine)
         remainder = cosine*remainder + sine*v(j)
         v(j) = 0
         call rotate(cosine, sine, v(j:k), factor(j:k, j))
      end do
   end subroutine subtract_rank_one

   !> The rotation that takes (a, b) to (length, 0).
   pure subroutine choose_rotation(a, b, cosine, sine)
      real(wp), intent(in) :: a, b
      real(wp), intent(out) :: cosine, sine
      real(wp), parameter :: safe = 1.0e140_wp
      real(wp) :: length

      length = sqrt(a*a + b*b)
      if (length > safe .or. length < 1/safe) length = hypot(a, b)
      cosine = 1
      sine = 0
      if (length > 0) then
         cosine = a/length
         sine = b/length
      end if
   end subroutine choose_rotation

end module nonsmooth_cholesky
