!> Weighted means of the terms' cuts: for the test, and to keep a bundle small.
!!
!! A mean of each term's cuts, summed over the terms, is a cut of f. It stays one with multiples of
!! the feasibility cuts added, since f is infinite where they are positive.
module nonsmooth_term_aggregate
   use nonsmooth_kinds, only: wp, eps
   use nonsmooth_cuts, only: aggregate_source, objective
   use nonsmooth_run, only: run_state
   use nonsmooth_sparse, only: compress, sparse_vector
   use nonsmooth_sum_problem, only: no_owner
   use nonsmooth_term_cuts, only: term_cuts
   implicit none
   private
   public :: measure_radii, publish, fold_older_half

contains

   !> Each place's distance from the centre, in the variables' units.
   function measure_radii(cuts, x_scale) result(radii)
      type(term_cuts), intent(in) :: cuts
      real(wp), intent(in) :: x_scale(:)
      real(wp), allocatable :: radii(:)
      integer :: p

      allocate (radii(size(cuts%users)), source=0.0_wp)
      do p = 1, size(radii)
         if (cuts%users(p) == 0) cycle
         radii(p) = maxval(abs(cuts%points(:, p) - cuts%points(:, cuts%centre))/x_scale) &
                    + cuts%spreads(p)
      end do
   end function measure_radii

   !> Put the weighted cuts into the run's store, as two cuts of f with equal weights: one would
   !! hide how large the slopes are that cancel. The first has the older half of each term's weight.
   !!
   !! Their spread is that of the term whose cuts lie farthest: no number of terms whose cuts are
   !! near may cover for one that misleads.
   subroutine publish(cuts, radii, run, spreads)
      type(term_cuts), intent(inout) :: cuts
      real(wp), intent(in) :: radii(:)
      class(run_state), intent(inout) :: run
      real(wp), intent(out) :: spreads(:)  !! of each term: its cuts' mean distance
      real(wp), allocatable :: slopes(:, :), sizes(:), left(:)
      real(wp) :: errors(2), signed(2), halves(2), radius
      real(wp), parameter :: lost = 64*eps  !! of the slopes' sizes, in their weighted sum
      integer :: i, j, k, slots(2)

      allocate (slopes(run%sizes%n, 2), sizes(run%sizes%n), source=0.0_wp)
      allocate (left(cuts%terms), source=0.5_wp)
      spreads = 0
      errors = 0
      signed = 0
      do j = 1, cuts%count
         cuts%first_half(j) = cuts%weights(j)/2
         if (cuts%weights(j) == 0) cycle
         i = cuts%owners(j)
         if (i /= no_owner) then
            cuts%first_half(j) = min(cuts%weights(j), left(i))
            left(i) = left(i) - cuts%first_half(j)
            spreads(i) = spreads(i) + cuts%weights(j)*radii(cuts%places(j))
         end if
         halves = 2*[cuts%first_half(j), cuts%weights(j) - cuts%first_half(j)]
         if (is_convex(cuts, i)) then  ! its cut is too high only by noise, which may cancel
            signed = signed + halves*cuts%errors(j)
         else
            errors = errors + halves*abs(cuts%errors(j))
         end if
         do k = 1, 2
            if (halves(k) > 0) call cuts%slopes%add_to(j, halves(k), slopes(:, k))
         end do
         call cuts%slopes%add_sizes_to(j, 2*cuts%weights(j), sizes)
      end do
      ! Where the terms cancel, the test would take what rounding leaves of them for a slope.
      where (abs(slopes(:, 1) + slopes(:, 2)) <= lost*sizes) slopes(:, 2) = -slopes(:, 1)
      errors = errors + abs(signed)
      radius = max(maxval(spreads), tiny(radius))  ! a spread of 0 would mark an evaluation

      associate (store => run%cuts)
         slots(1) = findloc(store%sources(:store%count), aggregate_source, 1)
         slots(2) = findloc(store%sources(:store%count), aggregate_source, 1, back=.true.)
         store%weights = 0
         do k = 1, 2
            if (slots(k) == 0 .or. (k == 2 .and. slots(2) == slots(1))) then
               slots(k) = store%least_useful()
            end if
            store%stamps(slots(k)) = huge(k)
            store%count = max(store%count, slots(k))
         end do
         slots = [minval(slots), maxval(slots)]
         do k = 1, 2
            call store%put(slots(k), objective, aggregate_source, run%best_x, &
                           run%best_f - errors(k), slopes(:, k))
            store%spreads(slots(k)) = radius
            store%weights(slots(k)) = 0.5_wp
            store%stamps(slots(k)) = huge(k)
         end do
      end associate
   end subroutine publish

   pure logical function is_convex(cuts, owner)
      type(term_cuts), intent(in) :: cuts
      integer, intent(in) :: owner

      is_convex = owner /= no_owner
      if (is_convex) is_convex = cuts%nonconvex(owner) == 0
   end function is_convex

   !> Each term's cuts in the older half of the entries become their weighted mean, which leaves
   !! the aggregate as it is. Those of the centre stay.
   subroutine fold_older_half(cuts, radii)
      type(term_cuts), intent(inout) :: cuts
      real(wp), intent(in) :: radii(:)
      type(sparse_vector), allocatable :: means(:)
      real(wp), allocatable :: weights(:), errors(:), spreads(:), slope(:)
      integer, allocatable :: first(:), next(:), inherited(:)
      logical, allocatable :: kept(:)
      integer :: i, j

      associate (m => cuts%count, starts => cuts%slopes%starts)
         allocate (kept(m), next(m))
         kept(:) = starts(:m) >= starts(m + 1)/2 .or. cuts%owners(:m) == no_owner &
                   .or. cuts%places(:m) == cuts%centre
      end associate
      allocate (weights(cuts%terms), errors(cuts%terms), spreads(cuts%terms), source=0.0_wp)
      allocate (first(cuts%terms), inherited(cuts%terms), source=0)
      do j = 1, cuts%count
         if (kept(j) .or. cuts%weights(j) == 0) cycle
         next(j) = first(cuts%owners(j))
         first(cuts%owners(j)) = j
         weights(cuts%owners(j)) = weights(cuts%owners(j)) + cuts%weights(j)
      end do

      allocate (means(cuts%terms))
      allocate (slope(size(cuts%points, 1)), source=0.0_wp)
      cuts%folds = 0
      do i = 1, cuts%terms
         if (first(i) == 0) cycle
         if (next(first(i)) == 0) then
            kept(first(i)) = .true.
         else
            call fold_term(i)
         end if
      end do
      if (cuts%folds > 0) call cuts%place_point(cuts%points(:, cuts%centre), cuts%folded)
      call cuts%keep_only(kept)
      if (cuts%folds == 0) return
      cuts%spreads(cuts%folded) = max(maxval(spreads), tiny(spreads))
      do i = 1, cuts%terms
         if (allocated(means(i)%columns)) call append(i)
      end do

   contains

      subroutine fold_term(term)
         integer, intent(in) :: term
         real(wp) :: share
         integer :: k

         k = first(term)
         do while (k > 0)
            share = cuts%weights(k)/weights(term)
            cuts%folds = cuts%folds + 1
            cuts%fold_owners(cuts%folds) = term
            cuts%fold_places(cuts%folds) = cuts%places(k)
            cuts%fold_shares(cuts%folds) = share
            inherited(term) = max(inherited(term), cuts%inherited(k))
            errors(term) = errors(term) + share*abs(cuts%errors(k))
            spreads(term) = spreads(term) + share*radii(cuts%places(k))
            call cuts%slopes%add_to(k, share, slope)
            k = next(k)
         end do
         call compress(slope, means(term))
         slope(means(term)%columns) = 0
      end subroutine fold_term

      subroutine append(term)
         integer, intent(in) :: term

         cuts%count = cuts%count + 1
         associate (k => cuts%count, starts => cuts%slopes%starts)
            starts(k + 1) = starts(k) + size(means(term)%columns)
            cuts%slopes%columns(starts(k) + 1:starts(k + 1)) = means(term)%columns
            cuts%slopes%entries(starts(k) + 1:starts(k + 1)) = means(term)%entries
            cuts%owners(k) = term
            cuts%places(k) = cuts%folded
            cuts%idle(k) = 0
            cuts%inherited(k) = inherited(term)
            cuts%values(k) = cuts%centre_values(term) - errors(term)
            cuts%errors(k) = errors(term)
            cuts%weights(k) = weights(term)
         end associate
         cuts%users(cuts%folded) = cuts%users(cuts%folded) + 1
      end subroutine append

   end subroutine fold_older_half

end module nonsmooth_term_aggregate
