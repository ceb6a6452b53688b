!> The parameters of the method of centres, with their names in Kiwiel's paper.
module nonsmooth_centres_options
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_centres_constants, only: default_bracket, default_descent, default_first_step, &
                                          default_locality, default_null_descent, &
                                          default_path_limit, default_reset_decrease, &
                                          default_zero_slope, few_variables, large_contraction, &
                                          small_contraction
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

      self%bracket = default_bracket
      self%contraction = merge(small_contraction, large_contraction, n <= few_variables)
      self%reset_period = n
      self%reset_decrease = default_reset_decrease
      self%path_limit = default_path_limit
      self%zero_slope = default_zero_slope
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

      associate (paper => self%published /= 0, column => merge(1, 2, self%published /= 0))
         if (self%simplified == unset) self%simplified = self%published
         if (self%descent == unset) self%descent = default_descent(column)
         if (self%null_descent == unset) self%null_descent = default_null_descent(column)
         ! The search ends only if m_L < m_R.
         if (self%null_descent <= self%descent) self%null_descent = (1 + self%descent)/2
         if (self%first_step == unset) self%first_step = merge(default_first_step, length, paper)
         if (self%contractions == unset) self%contractions = merge(3*n/2, 0, paper)
         if (self%locality == unset) self%locality = default_locality(column)
      end associate
   end subroutine complete

end module nonsmooth_centres_options
