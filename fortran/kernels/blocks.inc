! The loops on parts of a large symmetric matrix. nonsmooth_blocks documents them.

pure subroutine add_symmetric_columns(n, first, last, a, lda, x, y)
   integer, intent(in) :: n, first, last, lda
   real(wp), intent(in) :: a(lda, n), x(n)
   real(wp), intent(inout) :: y(n)
   integer :: j

   do j = first, last, 4
      call add_symmetric_strip(n - j + 1, a(j, j), lda, x(j), y(j))
   end do
end subroutine add_symmetric_columns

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

! Whole tiles are written, so a little of the upper triangle and of the padding is too.
pure subroutine add_panel_products(panels, k, packed, weights, first, last, a, lda)
   integer, intent(in) :: panels, k, first, last, lda
   real(wp), intent(in) :: packed(8, k, panels), weights(k)
   real(wp), intent(inout) :: a(lda, *)
   real(wp) :: right(4, k, 2)
   integer :: i, j, l

   do j = first, last
      do l = 1, k
         right(:, l, 1) = weights(l)*packed(:4, l, j)
         right(:, l, 2) = weights(l)*packed(5:, l, j)
      end do
      do i = j, panels
         call add_tile(k, packed(1, 1, i), right(1, 1, 1), a(8*i - 7, 8*j - 7), lda)
         call add_tile(k, packed(1, 1, i), right(1, 1, 2), a(8*i - 7, 8*j - 3), lda)
      end do
   end do
end subroutine add_panel_products

! The tile's 32 sums stay in registers.
pure subroutine add_tile(k, left, right, a, lda)
   integer, intent(in) :: k, lda
   real(wp), intent(in) :: left(8, k), right(4, k)
   real(wp), intent(inout) :: a(lda, *)
   real(wp) :: s1(8), s2(8), s3(8), s4(8)
   integer :: i, l

   s1 = 0; s2 = 0; s3 = 0; s4 = 0
   do l = 1, k
      !$omp simd
      do i = 1, 8
         s1(i) = s1(i) + left(i, l)*right(1, l)
         s2(i) = s2(i) + left(i, l)*right(2, l)
         s3(i) = s3(i) + left(i, l)*right(3, l)
         s4(i) = s4(i) + left(i, l)*right(4, l)
      end do
   end do
   a(:8, 1) = a(:8, 1) + s1
   a(:8, 2) = a(:8, 2) + s2
   a(:8, 3) = a(:8, 3) + s3
   a(:8, 4) = a(:8, 4) + s4
end subroutine add_tile
