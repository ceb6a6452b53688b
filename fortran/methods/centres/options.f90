!> The parameters of the method of centres, with their names in Kiwiel's paper.
module nonsmooth_centres_options
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   implicit none
   private
   public :: centres_options

   integer, parameter :: unset = -1

   type :: centres_options
      !> 1: the paper's rules and values, in the caller's units. 0: units taken from the problem, a
      !! weight on the constraints that follows their multipliers, and values that suit these.
      integer, pointer :: published => null()
      integer, pointer :: simplified => null()  !! 1: every cut's error is taken as 0
      real(wp), pointer :: descent => null()  !! m_L
      real(wp), pointer :: null_descent => null()  !! m_R
      real(wp), pointer :: bracket => null()  !! kappa bar
      real(wp), pointer :: first_step => null()  !! s_0
      real(wp), pointer :: contraction => null()  !! beta
      integer, pointer :: contractions => null()  !! M_up
      integer, pointer :: reset_period => null()  !! L_R
      real(wp), pointer :: reset_decrease => null()  !! m_c
      real(wp), pointer :: path_limit => null()  !! m_a
      real(wp), pointer :: zero_slope => null()  !! epsilon_0
      real(wp), pointer :: locality => null()  !! a cut's least error, per squared distance
   contains
      procedure, non_overridable :: lay_out, clear, complete
   end type centres_options

contains

   subroutine lay_out(self, memory)
      class(centres_options), intent(inout) :: self
      type(arena), intent(inout) :: memory

      call memory%take(self%published, "published")
      call memory%take(self%simplified, "simplified")
      call memory%take(self%descent, "descent")
      call memory%take(self%null_descent, "null_descent")
      call memory%take(self%bracket, "bracket")
      call memory%take(self%first_step, "first_step")
      call memory%take(self%contraction, "contraction")
      call memory%take(self%contractions, "contractions")
      call memory%take(self%reset_period, "reset_period")
      call memory%take(self%reset_decrease, "reset_decrease")
      call memory%take(self%path_limit, "path_limit")
      call memory%take(self%zero_slope, "zero_slope")
      call memory%take(self%locality, "locality")
   end subroutine lay_out

   !> The defaults that depend on `published` are left unset until the run starts.
   subroutine clear(self, n)
      class(centres_options), intent(inout) :: self
      integer, intent(in) :: n

      self%bracket = sqrt(2.0_wp) - 1
      self%contraction = merge(1/3.0_wp, 0.1_wp, n <= 10)
      self%reset_period = n
      self%reset_decrease = 1.0e-10_wp
      self%path_limit = 1.0e4_wp
      self%zero_slope = 1.0e-10_wp
      self%simplified = unset
      self%descent = unset
      self%null_descent = unset
      self%first_step = unset
      self%contractions = unset
      self%locality = unset
   end subroutine clear

   subroutine complete(self, n, length)
      class(centres_options), intent(inout) :: self
      integer, intent(in) :: n
      real(wp), intent(in) :: length  !! a first step in the problem's own units

      associate (paper => self%published /= 0)
         if (self%simplified == unset) self%simplified = self%published
         if (self%descent == unset) self%descent = merge(0.5_wp, 0.1_wp, paper)
         if (self%null_descent == unset) self%null_descent = merge(0.6_wp, 0.5_wp, paper)
         ! The search ends only if m_L < m_R.
         if (self%null_descent <= self%descent) self%null_descent = (1 + self%descent)/2
         if (self%first_step == unset) self%first_step = merge(0.5_wp, length, paper)
         if (self%contractions == unset) self%contractions = merge(3*n/2, 0, paper)
         if (self%locality == unset) self%locality = merge(0.0_wp, 0.5_wp, paper)
      end associate
   end subroutine complete

end module nonsmooth_centres_options
