! The loops on parts of a large symmetric matrix. nonsmooth_blocks documents them.

! One panel's part of a product, from its diagonal down.
pure subroutine add_symmetric_panel(n, a, lda, x, y)
   integer, intent(in) :: n, lda
   real(wp), intent(in) :: a(lda, 8), x(n)
   real(wp), intent(inout) :: y(n)

   call add_symmetric_strip(n, a, lda, x, y)
   if (n > 4) call add_symmetric_strip(n - 4, a(5, 5), lda, x(5), y(5))
end subroutine add_symmetric_panel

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

! One panel of the triangle, from its diagonal down. Whole tiles are written, padding and all.
pure subroutine add_panel_products(tiles, k, packed, weights, a, lda)
   integer, intent(in) :: tiles, k, lda
   real(wp), intent(in) :: packed(8, k, tiles), weights(k)
   real(wp), intent(inout) :: a(lda, 8)
   real(wp) :: right(4, k, 2)
   integer :: i, l

   do l = 1, k
      right(:, l, 1) = weights(l)*packed(:4, l, 1)
      right(:, l, 2) = weights(l)*packed(5:, l, 1)
   end do
   do i = 1, tiles
      call add_tile(k, packed(1, 1, i), right(1, 1, 1), a(8*i - 7, 1), lda)
      call add_tile(k, packed(1, 1, i), right(1, 1, 2), a(8*i - 7, 5), lda)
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
