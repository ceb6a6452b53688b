!> The working set of the subproblem of a sum, with the factor of its rows' products.
!!
!! Each term has a key cut, which takes the weight that its other cuts leave. Any other cut is then
!! the row (its slope - the key's)'d <= its error - the key's, like a constraint. So only terms with
!! two or more active cuts enter the factor, whose order is at most n however many terms there are.
!!
!! An *item* is a cut, or after those a linear constraint, or after those a variable.
module nonsmooth_key_working_set
   use nonsmooth_kinds, only: wp
   use nonsmooth_cholesky, only: append_row, remove_row
   use nonsmooth_kernels, only: solve_lower
   use nonsmooth_sparse, only: move_vector, sparse_vector
   use nonsmooth_sum_problem, only: no_owner, sum_problem
   implicit none
   private
   public :: working_set, working_row, row_label

   !> The constraint normal'd <= limit.
   type :: row_label
      integer :: item = 0
      integer :: term = no_owner
      real(wp) :: sign = 1  !! -1 on the lower side of a linear constraint or a variable
      real(wp) :: limit = 0
      real(wp) :: limit_size = 0  !! of the numbers whose difference the limit is
      real(wp) :: square = 0  !! normal'H normal
      real(wp) :: weight = 0
      logical :: is_equality = .false.
   end type row_label

   type :: working_row
      type(row_label) :: label
      type(sparse_vector) :: normal
   end type working_row

   type :: working_set
      integer :: size = 0
      type(row_label), allocatable :: rows(:)
      type(sparse_vector), allocatable :: normals(:)
      real(wp), allocatable :: factor(:, :)  !! L, with L L' = normals' H normals
      integer, allocatable :: keys(:)
      real(wp), allocatable :: key_weights(:)
      logical, allocatable :: holds(:)  !! for each item: it is a key, or in a row
      real(wp), allocatable :: image(:), work(:), spread(:)  !! scratch, of the size of x
      type(sparse_vector) :: room  !! scratch
   contains
      procedure, non_overridable :: begin, describe, project, append, remove, replace_key
      procedure, non_overridable :: apply_metric, add_normals
   end type working_set

contains

   subroutine begin(self, problem)
      class(working_set), intent(out) :: self
      type(sum_problem), intent(in) :: problem

      associate (n => size(problem%x))
         allocate (self%rows(n), self%normals(n), self%factor(0, 0))
         allocate (self%keys(problem%terms), source=0)
         allocate (self%key_weights(problem%terms), source=1.0_wp)
         allocate (self%holds(problem%cuts + problem%region%rows + n), source=.false.)
         allocate (self%image(n), self%work(n), self%spread(n))
         allocate (self%room%columns(n), self%room%entries(n))
      end associate
   end subroutine begin

   !> The row of one side of an item, under the present keys. Its weight is 0.
   subroutine describe(self, problem, item, sign, row)
      class(working_set), intent(inout) :: self
      type(sum_problem), intent(in) :: problem
      integer, intent(in) :: item
      real(wp), intent(in) :: sign
      type(working_row), intent(out) :: row
      integer :: j, length

      row%label = row_label(item=item, sign=sign)
      associate (region => problem%region, label => row%label)
         j = item - problem%cuts
         if (j > region%rows) then
            j = j - region%rows
            row%normal = sparse_vector([j], [sign])
            call set_limit(region%lower(j), problem%x(j), region%upper(j), label)
            label%limit_size = abs(label%limit)
         else if (j > 0) then
            call region%get_sparse_row(j, row%normal)
            call set_limit(region%row_lower(j), row%normal%times(problem%x), region%row_upper(j), &
                           label)
            label%limit_size = row%normal%terms(problem%x)
            row%normal%entries = sign*row%normal%entries
         else if (problem%owners(item) == no_owner) then
            call problem%slopes%row(item, row%normal)
            label%limit = problem%errors(item)
            label%limit_size = abs(label%limit)
         else
            label%term = problem%owners(item)
            j = self%keys(label%term)
            call problem%slopes%difference(item, j, self%room, length)
            row%normal%columns = self%room%columns(:length)
            row%normal%entries = self%room%entries(:length)
            label%limit = problem%errors(item) - problem%errors(j)
            label%limit_size = abs(problem%errors(item)) + abs(problem%errors(j))
         end if
      end associate
      call row%normal%fill_if_dense(size(problem%x))
   end subroutine describe

   pure subroutine set_limit(lower, value, upper, label)
      real(wp), intent(in) :: lower, value, upper
      type(row_label), intent(inout) :: label

      label%limit = merge(upper - value, value - lower, label%sign > 0)
      label%is_equality = lower == upper
   end subroutine set_limit

   !> image = H spread.
   subroutine apply_metric(self, problem)
      class(working_set), intent(inout) :: self
      type(sum_problem), intent(in) :: problem

      call problem%metric%apply_unscaled(self%spread, self%image, self%work)
      self%image = problem%metric%scale*self%image
   end subroutine apply_metric

   !> spread = spread + normals factors.
   subroutine add_normals(self, factors)
      class(working_set), intent(inout) :: self
      real(wp), intent(in) :: factors(:)
      integer :: r

      do r = 1, self%size
         if (factors(r) /= 0) call self%normals(r)%add_to(factors(r), self%spread)
      end do
   end subroutine add_normals

   !> The coordinates of a row's normal in the orthonormal basis that the factor stands for.
   subroutine project(self, problem, row, coordinates)
      class(working_set), intent(inout) :: self
      type(sum_problem), intent(in) :: problem
      type(working_row), intent(inout) :: row
      real(wp), contiguous, intent(out) :: coordinates(:)
      integer :: r

      self%spread = 0
      call row%normal%add_to(1.0_wp, self%spread)
      call self%apply_metric(problem)
      row%label%square = row%normal%times(self%image)
      do r = 1, self%size
         coordinates(r) = self%normals(r)%times(self%image)
      end do
      if (self%size > 0) call solve_lower(self%factor, coordinates(:self%size), unit=.false.)
   end subroutine project

   subroutine append(self, row, coordinates, pivot)
      class(working_set), intent(inout) :: self
      type(working_row), intent(inout) :: row  !! it loses its normal
      real(wp), intent(in) :: coordinates(:), pivot
      real(wp), allocatable :: larger(:, :)
      integer :: j, k, order

      k = self%size
      if (k == size(self%factor, 2)) then
         order = min(2*k + 32, size(self%rows))
         allocate (larger(8*ior((order + 7)/8, 1), order))  ! an odd number of cache lines
         do j = 1, k
            larger(j:k, j) = self%factor(j:k, j)
         end do
         call move_alloc(larger, self%factor)
      end if
      call append_row(self%factor, coordinates(:k), pivot)
      self%size = k + 1
      self%rows(k + 1) = row%label
      self%holds(row%label%item) = .true.
      call move_vector(row%normal, self%normals(k + 1))
   end subroutine append

   subroutine remove(self, gone, coordinates)
      class(working_set), intent(inout) :: self
      integer, intent(in) :: gone
      real(wp), intent(inout) :: coordinates(:)  !! of some vector; they follow the basis
      integer :: r

      self%holds(self%rows(gone)%item) = .false.
      call remove_row(self%factor, gone, self%work(:self%size), coordinates)
      self%size = self%size - 1
      do r = gone, self%size
         self%rows(r) = self%rows(r + 1)
         call move_vector(self%normals(r + 1), self%normals(r))
      end do
   end subroutine remove

   !> A key has lost its weight, and the term's first row takes its place. Subtracting that row
   !! from the later ones keeps the factor triangular.
   subroutine replace_key(self, problem, term, coordinates, of_its_cut)
      class(working_set), intent(inout) :: self
      type(sum_problem), intent(in) :: problem
      integer, intent(in) :: term
      real(wp), intent(inout) :: coordinates(:)
      logical, intent(in) :: of_its_cut  !! the coordinates belong to a row of this term
      type(working_row) :: row
      integer :: first, r

      first = findloc(self%rows(:self%size)%term, term, 1)
      self%holds(self%keys(term)) = .false.
      self%keys(term) = self%rows(first)%item
      self%key_weights(term) = self%rows(first)%weight
      associate (base => self%spread(:first))
         base = self%factor(first, :first)
         if (of_its_cut) coordinates(:first) = coordinates(:first) - base
         do r = first + 1, self%size
            if (self%rows(r)%term /= term) cycle
            call self%describe(problem, self%rows(r)%item, 1.0_wp, row)
            row%label%weight = self%rows(r)%weight
            row%label%square = self%rows(r)%square + self%rows(first)%square  ! its order of size
            self%factor(r, :first) = self%factor(r, :first) - base
            self%rows(r) = row%label
            call move_vector(row%normal, self%normals(r))
         end do
      end associate
      call self%remove(first, coordinates)
      self%holds(self%keys(term)) = .true.
   end subroutine replace_key

end module nonsmooth_key_working_set
