!> Taking the cuts of an evaluation, at any point, into the bundle.
module nonsmooth_term_intake
   use nonsmooth_kinds, only: wp, eps, is_finite
   use nonsmooth_kernels, only: all_finite
   use nonsmooth_sparse, only: sparse_rows
   use nonsmooth_sum_problem, only: no_owner
   use nonsmooth_term_constants, only: domain_patience, kept_patience, patience
   use nonsmooth_term_cuts, only: flat, kinked, rounding, smooth, term_cuts
   implicit none
   private
   public :: take_pending, trial_point, findings

   !> Two values or slopes of a term that differ by less than this share are taken for the same.
   real(wp), parameter :: resolution = 1.0e-12_wp
   !> A cut lies above its term if it does so by this share of the values.
   real(wp), parameter :: concavity_share = 1.0e-10_wp

   !> What the method knows of the point of the evaluation.
   type :: trial_point
      logical :: is_centre  !! it is to be the new one
      logical :: is_probe  !! it tries the far cuts
      real(wp) :: rounding  !! the error of f
      real(wp) :: noise  !! differences of values up to this prove nothing
      real(wp) :: precision  !! of the values, which err by this share at any size
      real(wp) :: absurd  !! a term that rises by more would drown the others in rounding errors
      !> A feasibility cut is tightened by this many rounding errors, so that its edge is inside.
      real(wp) :: margin
   end type trial_point

   type :: findings
      integer :: news = 0  !! the terms whose model was too low there
      integer :: entries = 0  !! of the terms' slopes
      integer :: comparisons = 0  !! of a cut with its term's value at another point
      real(wp) :: excess = 0  !! the most by which a cut was seen above its term
      real(wp) :: value = 0  !! the size of the values that showed it
      logical :: refutes = .false.  !! an inherited cut is too high; all of those have gone
      logical :: is_absurd = .false.
      logical :: limits_domain = .false.  !! it has brought a feasibility cut
      logical :: is_barely_outside = .false.  !! one of those was violated only by rounding
   end type findings

contains

   !> The errors are left for the centre, which may be the new one.
   subroutine take_pending(cuts, y, trial, units, found)
      type(term_cuts), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: y(:), units(:)
      type(trial_point), intent(in) :: trial
      type(findings), intent(out) :: found
      logical, allocatable :: kept(:)
      integer, allocatable :: fresh(:)  ! the row of each term's new cut, or 0
      integer :: j, old, former_centre

      former_centre = cuts%centre
      old = cuts%count
      allocate (kept(old + cuts%pending), fresh(cuts%terms))
      call cuts%place_point(y, cuts%newest)
      call vet(cuts, y, trial, kept, fresh, found)
      cuts%idle(:old) = merge(cuts%idle(:old) + 1, 0, cuts%weights(:old) == 0)
      kept(:old) = cuts%idle(:old) <= merge(kept_patience, patience, cuts%inherited(:old) /= 0)
      where (cuts%owners(:old) == no_owner) kept(:old) = cuts%idle(:old) <= domain_patience
      if (cuts%centre > 0) kept(:old) = kept(:old) .or. cuts%places(:old) == cuts%centre
      if (trial%is_centre) then
         cuts%centre = cuts%newest
         cuts%centre_values = cuts%values(fresh)
      end if
      if (cuts%centre > 0) then
         call compare(cuts, y, trial, units, former_centre, fresh, kept, found)
      else
         kept(:old) = kept(:old) .and. cuts%owners(:old) == no_owner
      end if
      cuts%pending = 0
      j = merge(0, count(kept(:old)), trial%is_centre .or. cuts%centre == 0)
      call cuts%keep_only(kept)
      if (cuts%centre == 0) then
         call cuts%renew_errors(y, 1)
         return
      end if
      call cuts%renew_errors(cuts%points(:, cuts%centre), j + 1)
      do j = j + 1, cuts%count
         if (cuts%owners(j) /= no_owner) then
            call note_excess(cuts, j, -cuts%errors(j), trial, &
                             abs(cuts%values(j)) + abs(cuts%centre_values(cuts%owners(j))), found)
         else if (cuts%inherited(j) /= 0 .and. trial%is_centre) then
            found%refutes = found%refutes .or. -cuts%errors(j) > sqrt(eps)*cuts%slopes%terms(j, y)
         end if
      end do
      ! One wrong cut discredits the word on which all were taken.
      associate (is_own => cuts%inherited(:cuts%count) == 0)
         if (found%excess > 0 .and. .not. all(is_own)) found%refutes = .true.
         if (found%refutes) call cuts%keep_only(is_own)
      end associate
   end subroutine take_pending

   !> Decide which of the new rows are of use.
   subroutine vet(cuts, y, trial, kept, fresh, found)
      type(term_cuts), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: y(:)
      type(trial_point), intent(in) :: trial
      logical, intent(inout) :: kept(:)
      integer, intent(out) :: fresh(:)
      type(findings), intent(inout) :: found
      real(wp) :: violation, least
      integer :: i, k

      fresh = 0
      do k = cuts%count + 1, size(kept)
         i = cuts%owners(k)
         cuts%places(k) = merge(0, cuts%newest, i == no_owner)
         cuts%idle(k) = 0
         cuts%inherited(k) = 0
         cuts%weights(k) = 0
         cuts%first_half(k) = 0
         associate (starts => cuts%slopes%starts)
            kept(k) = is_finite(cuts%values(k)) &
                      .and. all_finite(cuts%slopes%entries(starts(k) + 1:starts(k + 1)))
         end associate
         if (.not. kept(k)) cycle
         if (i == no_owner) then
            violation = cuts%values(k) + cuts%slopes%times(k, y)
            least = trial%margin*eps*(abs(cuts%values(k)) + cuts%slopes%terms(k, y))
            found%limits_domain = .true.
            found%is_barely_outside = found%is_barely_outside .or. violation <= least
            cuts%values(k) = cuts%values(k) + least - min(violation, 0.0_wp)
         else if (cuts%centre == 0) then
            kept(k) = trial%is_centre
         else
            kept(k) = cuts%values(k) - cuts%centre_values(i) <= trial%absurd
            found%is_absurd = found%is_absurd .or. .not. kept(k)
         end if
         if (i == no_owner .or. .not. kept(k)) cycle
         fresh(i) = k
         found%entries = found%entries + cuts%slopes%length_of(k)
      end do
   end subroutine vet

   !> Compare each old cut with its term's new one, at the points of both. Of two that are the
   !! same, the one from nearer the centre stays.
   subroutine compare(cuts, y, trial, units, former_centre, fresh, kept, found)
      type(term_cuts), intent(inout) :: cuts
      real(wp), contiguous, intent(in) :: y(:), units(:)
      type(trial_point), intent(in) :: trial
      integer, intent(in) :: former_centre, fresh(:)
      logical, intent(inout) :: kept(:)
      type(findings), intent(inout) :: found
      real(wp), allocatable :: offset(:)
      logical, allocatable :: is_news(:)
      real(wp) :: above, rise, sizes, distance
      logical :: is_nearer, has_moved
      integer :: i, j, k, place

      allocate (offset(size(y)))
      is_news = fresh > 0
      is_nearer = .true.
      has_moved = .false.
      distance = sum(((y - cuts%points(:, cuts%centre))/units)**2)
      place = 0
      do j = 1, cuts%count
         i = cuts%owners(j)
         if (i == no_owner) cycle
         k = fresh(i)
         if (k == 0) cycle
         if (cuts%places(j) /= place) then
            place = cuts%places(j)
            offset(:) = y - cuts%points(:, place)
            has_moved = any(abs(offset) > sqrt(eps)*abs(y))
            is_nearer = trial%is_centre .or. cuts%spreads(place) > 0 .or. distance &
                        < sum(((cuts%points(:, place) - cuts%points(:, cuts%centre))/units)**2)
         end if
         rise = cuts%values(k) - cuts%values(j)
         above = cuts%slopes%times(j, offset) - rise
         sizes = abs(cuts%values(j)) + abs(cuts%values(k))
         if (above >= -resolution*sizes) is_news(i) = .false.
         if (trial%is_probe .and. place == former_centre) then
            call note_shape(cuts%shapes(i), -above, cuts%slopes%times(k, offset) - rise, &
                            trial%rounding + (resolution + trial%precision)*sizes)
         end if
         call note_excess(cuts, j, beyond_rounding(j), trial, sizes, found)
         if (.not. are_alike(cuts%slopes, j, k)) then
            if (cuts%spreads(place) > 0 .or. cuts%inherited(j) /= 0) cycle
            above = rise - cuts%slopes%times(k, offset)
            call note_excess(cuts, k, beyond_rounding(k), trial, sizes, found)
         else if (abs(above) <= resolution*(sizes + cuts%slopes%terms(k, y)) .and. kept(k)) then
            is_news(i) = .false.
            kept(k) = is_nearer .or. cuts%inherited(j) /= 0
            kept(j) = .not. kept(k)
            cuts%idle(j) = 0
            if (has_moved) cuts%shapes(i) = flat
            cuts%weights(k) = cuts%weights(k) + cuts%weights(j)
            cuts%first_half(k) = cuts%first_half(k) + cuts%first_half(j)
         end if
      end do
      found%news = count(is_news)

   contains

      pure real(wp) function beyond_rounding(row) result(excess)
         integer, intent(in) :: row

         excess = above
         if (.not. above > 0) return
         excess = above - (rounding + trial%precision) &
                  *(cuts%slopes%terms(row, offset) + 2*cuts%slopes%terms(row, y))
      end function beyond_rounding

   end subroutine compare

   !> Over a short step of a smooth term, the cut at each end misses the other end by as much.
   pure subroutine note_shape(seen, forth, back, noise)
      integer, intent(inout) :: seen
      real(wp), intent(in) :: forth, back, noise

      if (seen >= kinked .or. abs(forth) + abs(back) <= noise) return
      seen = merge(smooth, kinked, 2*abs(forth - back) <= abs(forth) + abs(back))
   end subroutine note_shape

   subroutine note_excess(cuts, row, excess, trial, sizes, found)
      type(term_cuts), intent(inout) :: cuts
      integer, intent(in) :: row
      real(wp), intent(in) :: excess, sizes
      type(trial_point), intent(in) :: trial
      type(findings), intent(inout) :: found

      found%comparisons = found%comparisons + 1
      if (.not. excess > trial%noise + (concavity_share + trial%precision)*sizes) return
      if (cuts%inherited(row) /= 0) then
         found%refutes = .true.
         return
      end if
      cuts%nonconvex(cuts%owners(row)) = 1
      if (excess < found%excess) return
      found%excess = excess
      found%value = sizes/2
   end subroutine note_excess

   pure logical function are_alike(slopes, j, k) result(alike)
      type(sparse_rows), intent(in) :: slopes
      integer, intent(in) :: j, k
      integer :: i

      alike = slopes%length_of(j) == slopes%length_of(k)
      do i = 1, slopes%length_of(j)
         if (.not. alike) exit
         associate (p => slopes%starts(j) + i, q => slopes%starts(k) + i)
            alike = slopes%columns(p) == slopes%columns(q) .and. &
                    abs(slopes%entries(p) - slopes%entries(q)) <= resolution*abs(slopes%entries(p))
         end associate
      end do
   end function are_alike

end module nonsmooth_term_intake
