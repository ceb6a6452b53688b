!> Named parts of one array of reals that the caller owns.
!!
!! A solver's state is a derived type of pointers. Its `lay_out` routine takes the same parts from
!! an arena in the same order at every call, and so finds its state again. An arena without memory
!! only counts: that gives the size to allocate, and every pointer comes back null. A `lay_out`
!! therefore never reads what it takes. An arena with too little memory counts on in the same way.
module nonsmooth_arena
   use, intrinsic :: iso_c_binding, only: c_char, c_f_pointer, c_intptr_t, c_loc, c_null_char, &
                                          c_null_ptr, c_ptr
   use, intrinsic :: iso_fortran_env, only: int64
   use nonsmooth_kinds, only: wp
   implicit none
   private
   public :: arena, part, name_length

   integer, parameter :: name_length = 32
   integer, parameter :: word_bits = storage_size(1.0_wp), word_bytes = word_bits/8
   integer, parameter :: line_words = 8  !! longer arrays start on a cache line, if the memory does
   integer, parameter :: most_gaps = 8
   ! The kinds of parts: twice the rank, and 1 more for integers.
   integer, parameter :: real_scalar = 0, integer_scalar = 1, real_vector = 2, integer_vector = 3
   integer, parameter :: real_matrix = 4

   !> Where a named part lies.
   type :: part
      integer(int64) :: offset = -1  !! in words; -1 if there is no such part
      logical :: holds_integers = .false.
      integer :: rank = 0
      integer :: extents(2) = 1
   end type part

   type :: arena
      integer(c_intptr_t), private :: base = 0  !! the memory's address
      integer(int64), private :: room = -1  !! its length in words, if there is one
      integer(int64) :: used = 0  !! words taken so far
      logical :: searching = .false.  !! note in `found` where the part `wanted` lies
      character(name_length) :: wanted = ""
      character(4) :: prefix = ""  !! before the names of the parts taken now
      type(part) :: found
      integer :: gaps = 0  !! large parts that `clear` passes over
      integer(int64) :: gap_starts(most_gaps), gap_ends(most_gaps)
   contains
      generic :: take => take_real, take_vector, take_matrix, take_integer, take_integers
      generic :: lend => lend_array, lend_address
      procedure, non_overridable :: record, taken_since, clear, search_for, place_found
      procedure, private, non_overridable :: lend_array, lend_address
      procedure, private :: note  ! overridable, which keeps it from being inlined
      procedure, private, non_overridable :: take_real, take_vector, take_matrix
      procedure, private, non_overridable :: take_integer, take_integers
   end type arena

contains

   !> Give the arena its memory, which must outlive the views.
   subroutine lend_array(self, words)
      class(arena), intent(inout) :: self
      real(wp), pointer, contiguous, intent(in) :: words(:)

      if (size(words, kind=int64) > 0) call self%lend(c_loc(words), size(words, kind=int64))
   end subroutine lend_array

   subroutine lend_address(self, address, words)
      class(arena), intent(inout) :: self
      type(c_ptr), intent(in) :: address
      integer(int64), intent(in) :: words

      self%base = transfer(address, self%base)
      self%room = words
   end subroutine lend_address

   !> Room for a derived type of scalars: `call c_f_pointer(memory%record(storage_size(s)), s)`.
   type(c_ptr) function record(self, bits)
      class(arena), intent(inout) :: self
      integer, intent(in) :: bits

      record = reserve(self, int((bits + word_bits - 1)/word_bits, int64))
   end function record

   !> All parts that were taken since `used` was `mark`, as one array.
   function taken_since(self, mark) result(words)
      class(arena), intent(in) :: self
      integer(int64), intent(in) :: mark
      real(wp), pointer, contiguous :: words(:)

      call c_f_pointer(transfer(self%base + word_bytes*mark, c_null_ptr), words, [self%used - mark])
   end function taken_since

   !> Zero what has been taken, but for the large matrices that were taken as `unset`.
   subroutine clear(self)
      class(arena), intent(inout) :: self
      real(wp), pointer, contiguous :: memory(:)
      integer(int64) :: done
      integer :: k

      call c_f_pointer(transfer(self%base, c_null_ptr), memory, [self%used])
      done = 0
      do k = 1, self%gaps
         call zero(memory(done + 1:self%gap_starts(k)))
         done = self%gap_ends(k)
      end do
      call zero(memory(done + 1:self%used))

   contains

      pure subroutine zero(words)
         real(wp), contiguous, intent(out) :: words(:)

         words = 0
      end subroutine zero

   end subroutine clear

   !> Look out for the part with this name, which a null ends if it is shorter than the array.
   subroutine search_for(self, name)
      class(arena), intent(inout) :: self
      character(kind=c_char), intent(in) :: name(name_length)
      integer :: i

      do i = 1, name_length
         if (name(i) == c_null_char) exit
         self%wanted(i:i) = name(i)
      end do
      self%searching = .true.
   end subroutine search_for

   !> That part's offset (-1 if there is none), 1 if it holds integers, its rank and its extents.
   pure function place_found(self) result(place)
      class(arena), intent(in) :: self
      integer(int64) :: place(5)

      place(1) = self%found%offset
      place(2:) = [merge(1, 0, self%found%holds_integers), self%found%rank, self%found%extents]
   end function place_found

   subroutine take_real(self, view, name)
      class(arena), intent(inout) :: self
      real(wp), pointer, intent(out) :: view
      character(*), intent(in) :: name

      call c_f_pointer(reserve(self, 1_int64), view)
      if (self%searching) call self%note(name, real_scalar, 1, 1)
   end subroutine take_real

   subroutine take_integer(self, view, name)
      class(arena), intent(inout) :: self
      integer, pointer, intent(out) :: view
      character(*), intent(in) :: name

      call c_f_pointer(reserve(self, 1_int64), view)
      if (self%searching) call self%note(name, integer_scalar, 1, 1)
   end subroutine take_integer

   subroutine take_vector(self, view, n, name)
      class(arena), intent(inout) :: self
      real(wp), pointer, contiguous, intent(out) :: view(:)
      integer, intent(in) :: n
      character(*), intent(in), optional :: name

      call c_f_pointer(reserve(self, int(n, int64)), view, [n])
      if (self%searching .and. present(name)) call self%note(name, real_vector, n, 1)
   end subroutine take_vector

   subroutine take_matrix(self, view, m, n, name, unset)
      class(arena), intent(inout) :: self
      real(wp), pointer, contiguous, intent(out) :: view(:, :)
      integer, intent(in) :: m, n
      character(*), intent(in), optional :: name
      logical, intent(in), optional :: unset  !! no element is read before it has been written
      integer, parameter :: least_gap = 128  !! fewer words are cleared sooner than skipped
      integer(int64) :: words

      words = int(m, int64)*n
      call c_f_pointer(reserve(self, words), view, [m, n])
      if (present(unset) .and. words >= least_gap .and. self%gaps < most_gaps) then
         if (unset) then
            self%gaps = self%gaps + 1
            self%gap_starts(self%gaps) = self%used - words
            self%gap_ends(self%gaps) = self%used
         end if
      end if
      if (self%searching .and. present(name)) call self%note(name, real_matrix, m, n)
   end subroutine take_matrix

   subroutine take_integers(self, view, n, name)
      class(arena), intent(inout) :: self
      integer, pointer, contiguous, intent(out) :: view(:)
      integer, intent(in) :: n
      character(*), intent(in), optional :: name

      call c_f_pointer(reserve(self, words_for_integers(n)), view, [n])
      if (self%searching .and. present(name)) call self%note(name, integer_vector, n, 1)
   end subroutine take_integers

   type(c_ptr) function reserve(self, words) result(address)
      type(arena), intent(inout) :: self
      integer(int64), intent(in) :: words
      integer(int64) :: first

      first = self%used
      if (words > 2*line_words) first = iand(first + (line_words - 1), -int(line_words, int64))
      self%used = first + words
      address = c_null_ptr
      if (self%used <= self%room) address = transfer(self%base + word_bytes*first, address)
   end function reserve

   pure integer(int64) function words_for_integers(n) result(words)
      integer, intent(in) :: n

      words = (int(n, int64)*storage_size(n) + word_bits - 1)/word_bits
   end function words_for_integers

   !> Remember the part just taken, if it is the one wanted.
   subroutine note(self, name, kind, m, n)
      class(arena), intent(inout) :: self
      character(*), intent(in) :: name
      integer, value :: kind, m, n
      integer(int64) :: words

      if (trim(self%prefix)//name /= self%wanted) return
      words = merge(words_for_integers(m), int(m, int64)*n, btest(kind, 0))
      self%found = part(self%used - words, btest(kind, 0), kind/2, [m, n])
   end subroutine note

end module nonsmooth_arena
