!> The cuts of the terms of a sum.
!!
!! Their number and their sparsity show only as the run goes on. So they lie in an array of their
!! own, which the caller enlarges by copying its named parts. The cut in row j is
!!
!!     l(x) = values(j) + slopes(j)'(x - points(:, places(j))).
!!
!! A feasibility cut asks for l(x) <= 0. It has no owner, and its place is 0, for the origin.
module nonsmooth_term_cuts
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_arena, only: arena
   use nonsmooth_sparse, only: sparse_rows
   use nonsmooth_sum_problem, only: no_owner
   implicit none
   private
   public :: term_cuts, bundle_sizes, rounding, unknown, smooth, kinked, flat

   real(wp), parameter :: rounding = 8*eps  !! of a cut's change along a step, over its terms

   !> What a term is like. The probes of the final phase tell whether it is smooth at the centre or
   !! kinked. It has flat pieces if it has had the same slope at two points.
   integer, parameter :: unknown = 0, smooth = 1, kinked = 2, flat = 3

   !> These fix the layout. Python passes them in this order.
   type :: bundle_sizes
      integer :: n, terms
      integer :: cuts, entries, points  !! the most that there is room for
   end type bundle_sizes

   type :: term_cuts
      integer :: terms = 0
      integer, pointer :: count => null()  !! the leading rows are in use, in the order of their age
      !> The rows after those, in which the caller has written the last evaluation: their slopes,
      !! owners and values. It leaves two points free.
      integer, pointer :: pending => null()
      integer, pointer :: centre => null()  !! its place; 0 until f has been finite
      integer, pointer :: newest => null()  !! the place of the last evaluation

      ! For each cut.
      type(sparse_rows) :: slopes
      integer, pointer, contiguous :: owners(:) => null(), places(:) => null()
      integer, pointer, contiguous :: idle(:) => null()  !! evaluations since it had weight
      integer, pointer, contiguous :: inherited(:) => null()  !! 1: it is from a warm start
      real(wp), pointer, contiguous :: values(:) => null()
      real(wp), pointer, contiguous :: errors(:) => null()  !! its term less it, at the centre
      real(wp), pointer, contiguous :: lowered(:) => null()  !! the error that the subproblem sees
      real(wp), pointer, contiguous :: weights(:) => null()
      real(wp), pointer, contiguous :: first_half(:) => null()  !! see `nonsmooth_term_aggregate`

      ! For each place.
      real(wp), pointer, contiguous :: points(:, :) => null()
      integer, pointer, contiguous :: users(:) => null()  !! the cuts taken there
      !> For folded cuts, a bound on their members' mean distance from the point; otherwise 0.
      real(wp), pointer, contiguous :: spreads(:) => null()
      real(wp), pointer, contiguous :: squares(:) => null()  !! from the centre, in the metric

      ! For each term.
      real(wp), pointer, contiguous :: centre_values(:) => null()
      integer, pointer, contiguous :: nonconvex(:) => null()  !! 1 once a cut has lain above it
      integer, pointer, contiguous :: shapes(:) => null()

      ! The last fold, for the caller to repeat on its payloads: the cut of term fold_owners(k) at
      ! the place `folded` has the share fold_shares(k) from its cut at fold_places(k).
      integer, pointer :: folds => null(), folded => null()
      integer, pointer, contiguous :: fold_owners(:) => null(), fold_places(:) => null()
      real(wp), pointer, contiguous :: fold_shares(:) => null()
   contains
      procedure, non_overridable :: lay_out, place_point, keep_only, renew_errors
   end type term_cuts

contains

   subroutine lay_out(self, memory, sizes)
      class(term_cuts), intent(inout) :: self
      type(arena), intent(inout) :: memory
      type(bundle_sizes), intent(in) :: sizes

      self%terms = sizes%terms
      call memory%take(self%count, "count")
      call memory%take(self%pending, "pending")
      call memory%take(self%centre, "centre")
      call memory%take(self%newest, "newest")
      call memory%take(self%folds, "folds")
      call memory%take(self%folded, "folded")
      call memory%take(self%slopes%starts, sizes%cuts + 1, "starts")
      call memory%take(self%slopes%columns, sizes%entries, "columns")
      call memory%take(self%slopes%entries, sizes%entries, "entries")
      call memory%take(self%owners, sizes%cuts, "owners")
      call memory%take(self%places, sizes%cuts, "places")
      call memory%take(self%idle, sizes%cuts, "idle")
      call memory%take(self%inherited, sizes%cuts, "inherited")
      call memory%take(self%values, sizes%cuts, "values")
      call memory%take(self%errors, sizes%cuts, "errors")
      call memory%take(self%lowered, sizes%cuts, "lowered")
      call memory%take(self%weights, sizes%cuts, "weights")
      call memory%take(self%first_half, sizes%cuts, "first_half")
      call memory%take(self%points, sizes%n, sizes%points, "points")
      call memory%take(self%users, sizes%points, "users")
      call memory%take(self%spreads, sizes%points, "spreads")
      call memory%take(self%squares, sizes%points, "squares")
      call memory%take(self%centre_values, sizes%terms, "centre_values")
      call memory%take(self%nonconvex, sizes%terms, "nonconvex")
      call memory%take(self%shapes, sizes%terms, "shapes")
      call memory%take(self%fold_owners, sizes%cuts, "fold_owners")
      call memory%take(self%fold_places, sizes%cuts, "fold_places")
      call memory%take(self%fold_shares, sizes%cuts, "fold_shares")
   end subroutine lay_out

   !> Put a point in the first free place.
   subroutine place_point(self, x, place)
      class(term_cuts), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      integer, intent(out) :: place

      place = findloc(self%users, 0, 1)
      self%users(place) = 1
      self%points(:, place) = x
      self%spreads(place) = 0
      self%squares(place) = 0
   end subroutine place_point

   !> The bundle becomes the rows that are `kept`, in their order.
   subroutine keep_only(self, kept)
      class(term_cuts), intent(inout) :: self
      logical, intent(in) :: kept(:)
      integer :: i, j, k, from, to

      self%users = 0
      k = 0
      to = 0
      do j = 1, size(kept)
         from = to
         to = self%slopes%starts(j + 1)
         if (.not. kept(j)) cycle
         k = k + 1
         if (self%places(j) > 0) self%users(self%places(j)) = self%users(self%places(j)) + 1
         if (k == j) cycle
         associate (start => self%slopes%starts(k))
            do i = 1, to - from
               self%slopes%columns(start + i) = self%slopes%columns(from + i)
               self%slopes%entries(start + i) = self%slopes%entries(from + i)
            end do
            self%slopes%starts(k + 1) = start + (to - from)
         end associate
         self%owners(k) = self%owners(j)
         self%places(k) = self%places(j)
         self%idle(k) = self%idle(j)
         self%inherited(k) = self%inherited(j)
         self%values(k) = self%values(j)
         self%errors(k) = self%errors(j)
         self%weights(k) = self%weights(j)
         self%first_half(k) = self%first_half(j)
      end do
      self%count = k
   end subroutine keep_only

   !> The errors at x, from row `first` on. For a feasibility cut, that is the room that it leaves.
   !! They include their own rounding, or a cut from afar could pass for exact at a minimum of 0.
   subroutine renew_errors(self, x, first)
      class(term_cuts), intent(inout) :: self
      real(wp), contiguous, intent(in) :: x(:)
      integer, intent(in) :: first
      real(wp), allocatable :: offset(:)
      integer :: j, place

      allocate (offset(size(x)))
      place = 0
      do j = first, self%count
         if (self%owners(j) == no_owner) then
            self%errors(j) = -self%values(j) - self%slopes%times(j, x)
            cycle
         end if
         if (self%places(j) /= place) offset(:) = x - self%points(:, self%places(j))
         place = self%places(j)
         self%errors(j) = (self%centre_values(self%owners(j)) - self%values(j)) &
                          - self%slopes%times(j, offset) + rounding*self%slopes%terms(j, offset)
      end do
   end subroutine renew_errors

end module nonsmooth_term_cuts
