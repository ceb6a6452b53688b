!> The metric H = scale B B' of the method of centres. B is a diagonal matrix of the variables'
!! units times the contractions made since it was last restored.
module nonsmooth_centres_space
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_centres_constants, only: most_unit_change
   use nonsmooth_kernels, only: add_outer, multiply, multiply_transposed, norm
   use nonsmooth_metric, only: diagonal_metric, metric, root_metric
   implicit none
   private
   public :: centres_space

   type :: centres_space
      real(wp), pointer :: scale => null()
      integer, pointer :: contractions => null()
      real(wp), pointer, contiguous :: squared_units(:) => null()
      real(wp), pointer, contiguous :: root(:, :) => null()  !! B, once there is a contraction
      !> For each variable, the sum of its squared slopes in the normalized cuts so far.
      real(wp), pointer, contiguous :: activity(:) => null()
      real(wp), pointer, contiguous :: axis(:) => null(), image(:) => null()
   contains
      procedure, non_overridable :: lay_out, as_metric, length, slope, contracted_slope
      procedure, non_overridable :: contract, note_cut, choose_units
   end type centres_space

contains

   subroutine lay_out(self, memory, n)
      class(centres_space), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n

      call memory%take(self%scale, "metric_scale")
      call memory%take(self%contractions, "contractions_made")
      call memory%take(self%squared_units, n)
      call memory%take(self%root, n, n)
      call memory%take(self%activity, n)
      call memory%take(self%axis, n)
      call memory%take(self%image, n)
   end subroutine lay_out

   type(metric) function as_metric(self)
      class(centres_space), intent(in) :: self

      as_metric%form = merge(root_metric, diagonal_metric, self%contractions > 0)
      as_metric%scale = self%scale
      as_metric%diagonal => self%squared_units
      as_metric%matrix => self%root
   end function as_metric

   !> The length of a step, in the variables' units.
   pure real(wp) function length(self, step)
      class(centres_space), intent(in) :: self
      real(wp), intent(in) :: step(:)

      length = sqrt(sum(step**2/self%squared_units))
   end function length

   !> The length of a subgradient, in the variables' units.
   pure real(wp) function slope(self, g)
      class(centres_space), intent(in) :: self
      real(wp), intent(in) :: g(:)

      slope = sqrt(sum(g**2*self%squared_units))
   end function slope

   !> The length of B'g.
   real(wp) function contracted_slope(self, g)
      class(centres_space), intent(inout) :: self
      real(wp), contiguous, intent(in) :: g(:)

      if (self%contractions == 0) then
         contracted_slope = self%slope(g)
      else
         call multiply_transposed(self%root, g, self%image)
         contracted_slope = norm(self%image)
      end if
   end function contracted_slope

   !> Shor's contraction by `factor` along a change in the subgradient. Afterwards B B' has gained
   !! (factor**2 - 1) image image'.
   subroutine contract(self, change, factor)
      class(centres_space), intent(inout) :: self
      real(wp), contiguous, intent(in) :: change(:)
      real(wp), intent(in) :: factor
      integer :: i

      if (self%contractions == 0) then
         self%root = 0
         do i = 1, size(change)
            self%root(i, i) = sqrt(self%squared_units(i))
         end do
      end if
      call multiply_transposed(self%root, change, self%axis)
      self%axis = self%axis/norm(self%axis)
      call multiply(self%root, self%axis, self%image)
      call add_outer(factor - 1, self%image, self%axis, self%root)
      self%contractions = self%contractions + 1
   end subroutine contract

   subroutine note_cut(self, g)
      class(centres_space), intent(inout) :: self
      real(wp), intent(in) :: g(:)
      real(wp) :: slope
      integer :: i

      slope = self%slope(g)
      if (slope == 0) return
      do i = 1, size(g)
         self%activity(i) = self%activity(i) + (g(i)/slope)**2
      end do
   end subroutine note_cut

   !> Units in which the cuts so far are equally steep in all variables. Their geometric mean is 1.
   subroutine choose_units(self)
      class(centres_space), intent(inout) :: self
      real(wp) :: mean
      integer :: i, seen

      seen = count(self%activity > 0)
      if (seen == 0) return
      mean = exp(sum(log(self%activity*self%squared_units), self%activity > 0)/seen)
      do i = 1, size(self%activity)
         if (self%activity(i) == 0) cycle
         self%squared_units(i) = min(max(mean/self%activity(i), &
                                         self%squared_units(i)/most_unit_change), &
                                     self%squared_units(i)*most_unit_change)
      end do
   end subroutine choose_units

end module nonsmooth_centres_space
