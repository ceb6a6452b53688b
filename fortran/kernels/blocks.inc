! The loops on parts of large matrices. nonsmooth_blocks documents them.
! The level's `strip` is how many columns of a tile have their sums in registers at a time.

! One panel's part of a product, from its diagonal down.
pure subroutine add_symmetric_panel(n, a, lda, x, y)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, 8), x(n)
   real(wp), intent(inout) :: y(n)
   integer :: i, j, whole

   call add_symmetric_strip(min(n, 8), a, lda, x, y)
   if (n > 4) call add_symmetric_strip(min(n, 8) - 4, a(5, 5), lda, x(5), y(5))
   if (n <= 8) return
   whole = 8*(n/8)
   do j = 1, 8, strip
      call add_mirrored_tiles(n/8 - 1, a(9, j), lda, x(j), x(9), y(j:j + strip - 1), y(9:whole))
   end do
   do i = whole + 1, n
      y(:8) = y(:8) + x(i)*a(i, :)
      y(i) = y(i) + dot_product(a(i, :), x(:8))
   end do
end subroutine add_symmetric_panel

! y_below = y_below + A x_above and y_above = y_above + A' x_below, in one pass over A.
pure subroutine add_mirrored_tiles(tiles, a, lda, x_above, x_below, y_above, y_below)
   integer, intent(in) :: tiles, lda
   real(wp), intent(in) :: a(lda, *), x_above(strip), x_below(8, tiles)
   real(wp), intent(inout) :: y_above(strip), y_below(8, tiles)
   real(wp) :: sums(8, strip), row(8)
   integer :: i, j, t

   sums = 0
   do t = 1, tiles
      row = y_below(:, t)
      !GCC$ unroll 8
      do j = 1, strip
         !$omp simd
         do i = 1, 8
            sums(i, j) = sums(i, j) + a(8*t - 8 + i, j)*x_below(i, t)
            row(i) = row(i) + a(8*t - 8 + i, j)*x_above(j)
         end do
      end do
      y_below(:, t) = row
   end do
   do j = 1, strip
      y_above(j) = y_above(j) + folded(sums(:, j))
   end do
end subroutine add_mirrored_tiles

! The second pass over four columns finds them in the cache.
pure subroutine add_projections(n, k, p, ldp, weights, x, y)
   integer, intent(in) :: n, k, ldp
   real(wp), intent(in) :: p(ldp, k), weights(k), x(n)
   real(wp), intent(inout) :: y(n)
   real(wp) :: along(4)
   integer :: j, width

   do j = 1, k, 4
      width = min(4, k - j + 1)
      call transposed_product(n, width, p(1, j), ldp, x, along)
      along(:width) = along(:width)*weights(j:j + width - 1)
      call add_product(n, width, p(1, j), ldp, along, y)
   end do
end subroutine add_projections

! A = A + left right', for eight columns of A. Whole tiles are written, padding and all.
pure subroutine add_panel_products(tiles, k, left, right, a, lda)
   integer, intent(in) :: tiles, k, lda
   real(wp), intent(in) :: left(8, k, tiles), right(8, k)
   real(wp), intent(inout) :: a(lda, 8)
   real(wp) :: sums(8, strip)
   integer :: before, i, j, l, t

   do t = 1, tiles
      do before = 0, 7, strip
         !GCC$ unroll 8
         do j = 1, strip
            !$omp simd
            do i = 1, 8
               sums(i, j) = a(8*t - 8 + i, before + j)
            end do
         end do
         do l = 1, k
            !GCC$ unroll 8
            do j = 1, strip
               !$omp simd
               do i = 1, 8
                  sums(i, j) = sums(i, j) + left(i, l, t)*right(before + j, l)
               end do
            end do
         end do
         !GCC$ unroll 8
         do j = 1, strip
            !$omp simd
            do i = 1, 8
               a(8*t - 8 + i, before + j) = sums(i, j)
            end do
         end do
      end do
   end do
end subroutine add_panel_products
