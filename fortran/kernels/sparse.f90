!> Sparse vectors, and matrices compressed by rows. Columns ascend within a row.
module nonsmooth_sparse
   use nonsmooth_kinds, only: wp
   use nonsmooth_kernels, only: add_scaled, dot
   implicit none
   private
   public :: sparse_rows, sparse_vector, compress, move_vector

   !> A view. Row j has the entries starts(j) + 1 to starts(j + 1). Columns count from 1.
   type :: sparse_rows
      integer, pointer, contiguous :: starts(:) => null(), columns(:) => null()
      real(wp), pointer, contiguous :: entries(:) => null()
   contains
      procedure, non_overridable :: times => row_times, add_to => add_row_to
      procedure, non_overridable :: terms => row_terms, length_of, row, difference, add_sizes_to
   end type sparse_rows

   type :: sparse_vector
      integer, allocatable :: columns(:)
      real(wp), allocatable :: entries(:)
   contains
      procedure, non_overridable :: times => vector_times, add_to => add_vector_to
      procedure, non_overridable :: terms => vector_terms, fill_if_dense
   end type sparse_vector

contains

   pure real(wp) function gathered_dot(k, columns, entries, v) result(total)
      integer, intent(in) :: k, columns(k)
      real(wp), intent(in) :: entries(k)
      real(wp), contiguous, intent(in) :: v(:)
      real(wp) :: other
      integer :: i

      if (k == size(v)) then
         total = dot(entries, v)
         return
      end if
      total = 0
      other = 0
      do i = 2, k, 2
         total = total + entries(i - 1)*v(columns(i - 1))
         other = other + entries(i)*v(columns(i))
      end do
      if (mod(k, 2) == 1) total = total + entries(k)*v(columns(k))
      total = total + other
   end function gathered_dot

   pure subroutine scatter(k, columns, entries, factor, v)
      integer, intent(in) :: k, columns(k)
      real(wp), intent(in) :: entries(k), factor
      real(wp), contiguous, intent(inout) :: v(:)
      integer :: i

      if (k == size(v)) then
         call add_scaled(factor, entries, v)
         return
      end if
      do i = 1, k
         v(columns(i)) = v(columns(i)) + factor*entries(i)
      end do
   end subroutine scatter

   pure real(wp) function gathered_sizes(columns, entries, v) result(total)
      integer, intent(in) :: columns(:)
      real(wp), intent(in) :: entries(:), v(:)
      integer :: i

      total = 0
      do i = 1, size(columns)
         total = total + abs(entries(i)*v(columns(i)))
      end do
   end function gathered_sizes

   !> The number of entries in row j.
   pure integer function length_of(self, j)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: j

      length_of = self%starts(j + 1) - self%starts(j)
   end function length_of

   pure real(wp) function row_times(self, j, v)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: j
      real(wp), contiguous, intent(in) :: v(:)

      associate (a => self%starts(j), b => self%starts(j + 1))
         row_times = gathered_dot(b - a, self%columns(a + 1:b), self%entries(a + 1:b), v)
      end associate
   end function row_times

   !> The sum of the sizes of that product's terms.
   pure real(wp) function row_terms(self, j, v)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: j
      real(wp), intent(in) :: v(:)

      associate (a => self%starts(j), b => self%starts(j + 1))
         row_terms = gathered_sizes(self%columns(a + 1:b), self%entries(a + 1:b), v)
      end associate
   end function row_terms

   !> v = v + factor times row j.
   pure subroutine add_row_to(self, j, factor, v)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: j
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: v(:)

      associate (a => self%starts(j), b => self%starts(j + 1))
         call scatter(b - a, self%columns(a + 1:b), self%entries(a + 1:b), factor, v)
      end associate
   end subroutine add_row_to

   !> The same with the sizes of its entries.
   pure subroutine add_sizes_to(self, j, factor, v)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: j
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: v(:)
      integer :: i

      do i = self%starts(j) + 1, self%starts(j + 1)
         v(self%columns(i)) = v(self%columns(i)) + factor*abs(self%entries(i))
      end do
   end subroutine add_sizes_to

   pure subroutine row(self, j, vector)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: j
      type(sparse_vector), intent(out) :: vector

      vector%columns = self%columns(self%starts(j) + 1:self%starts(j + 1))
      vector%entries = self%entries(self%starts(j) + 1:self%starts(j + 1))
   end subroutine row

   !> Row j less row k, without the zeros, in the leading `length` places of `room`.
   pure subroutine difference(self, j, k, room, length)
      class(sparse_rows), intent(in) :: self
      integer, intent(in) :: j, k
      type(sparse_vector), intent(inout) :: room
      integer, intent(out) :: length
      real(wp) :: entry
      integer :: p, q, in_j, in_k

      p = self%starts(j) + 1
      q = self%starts(k) + 1
      length = 0
      do while (p <= self%starts(j + 1) .or. q <= self%starts(k + 1))
         in_j = huge(p)
         in_k = huge(q)
         if (p <= self%starts(j + 1)) in_j = self%columns(p)
         if (q <= self%starts(k + 1)) in_k = self%columns(q)
         entry = 0
         if (in_j <= in_k) then
            entry = self%entries(p)
            p = p + 1
         end if
         if (in_k <= in_j) then
            entry = entry - self%entries(q)
            q = q + 1
         end if
         if (entry == 0) cycle
         length = length + 1
         room%columns(length) = min(in_j, in_k)
         room%entries(length) = entry
      end do
   end subroutine difference

   pure real(wp) function vector_times(self, v)
      class(sparse_vector), intent(in) :: self
      real(wp), contiguous, intent(in) :: v(:)

      vector_times = gathered_dot(size(self%columns), self%columns, self%entries, v)
   end function vector_times

   pure real(wp) function vector_terms(self, v)
      class(sparse_vector), intent(in) :: self
      real(wp), intent(in) :: v(:)

      vector_terms = gathered_sizes(self%columns, self%entries, v)
   end function vector_terms

   pure subroutine add_vector_to(self, factor, v)
      class(sparse_vector), intent(in) :: self
      real(wp), intent(in) :: factor
      real(wp), contiguous, intent(inout) :: v(:)

      call scatter(size(self%columns), self%columns, self%entries, factor, v)
   end subroutine add_vector_to

   !> Store the zeros too, if vector instructions then outrun the indices.
   pure subroutine fill_if_dense(self, n)
      class(sparse_vector), intent(inout) :: self
      integer, intent(in) :: n
      integer, parameter :: speedup = 5
      real(wp), allocatable :: dense(:)
      integer :: i

      if (size(self%columns) <= n/speedup .or. size(self%columns) == n) return
      allocate (dense(n), source=0.0_wp)
      call self%add_to(1.0_wp, dense)
      call move_alloc(dense, self%entries)
      self%columns = [(i, i=1, n)]
   end subroutine fill_if_dense

   pure subroutine compress(dense, vector)
      real(wp), intent(in) :: dense(:)
      type(sparse_vector), intent(out) :: vector
      integer :: i

      vector%columns = pack([(i, i=1, size(dense))], dense /= 0)
      vector%entries = pack(dense, dense /= 0)
   end subroutine compress

   pure subroutine move_vector(from, to)
      type(sparse_vector), intent(inout) :: from, to

      call move_alloc(from%columns, to%columns)
      call move_alloc(from%entries, to%entries)
   end subroutine move_vector

end module nonsmooth_sparse
