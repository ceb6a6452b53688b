!> The settings and the state of the variable metric method of Luksan and Vlcek.
module nonsmooth_vm_state
   use, intrinsic :: iso_c_binding, only: c_f_pointer
   use nonsmooth_kinds, only: wp
   use nonsmooth_arena, only: arena
   use nonsmooth_face, only: face
   implicit none
   private
   public :: vm_solver, vm_settings, convex_811, nonconvex, convex_1998
   public :: trial_wanted, iteration_over, stationary, stagnated, broken_down, never_finite

   ! The variants. The first two have the numbers of MEX. The convex ones differ in one formula,
   ! the locality measure of a null step.
   integer, parameter :: convex_811 = 0, nonconvex = 1, convex_1998 = 2

   ! What a call has led to.
   integer, parameter :: trial_wanted = 1  !! evaluate at `trial`, then call take_trial
   integer, parameter :: iteration_over = 2  !! call begin_iteration
   integer, parameter :: stationary = 3  !! in the method's own metric, which may have collapsed
   integer, parameter :: stagnated = 4
   integer, parameter :: broken_down = 5  !! no direction of descent, even with H = I
   integer, parameter :: never_finite = 6  !! at any point of a search

   type :: vm_settings
      integer :: variant
      logical :: published  !! treat constraints as Algorithm 811 does
      real(wp) :: max_step  !! XMAX
      real(wp) :: locality  !! ETA
      integer :: locality_power  !! MOS
      real(wp) :: f_tolerance, w_tolerance  !! TOLF, TOLG
      integer :: most_idle_trials  !! MTESF
      real(wp) :: release_share  !! EPS
      real(wp) :: tightness  !! a limit b is reached within this times max(1, |b|)
   end type vm_settings

   type :: vm_scalars
      logical :: convex  !! the variant is one of the convex ones
      integer :: iterations, evaluations, restarts
      real(wp) :: f  !! at the centre
      real(wp) :: aggregate_error  !! the aggregate's locality measure
      real(wp) :: w  !! the stationarity measure, and the decrease asked for per unit step
      real(wp) :: decrease  !! the last significant one
      integer :: null_steps  !! at this centre
      integer :: idle_trials  !! in a row
      integer :: last_failure  !! the latest iteration with a trial that was not finite, or 0
      logical :: w_was_small  !! in the previous iteration

      real(wp) :: slope, length  !! of the direction: the aggregate's slope, and its norm
      real(wp) :: t, longest_t
      integer :: blocking  !! the constraint that is met at longest_t, or 0
      real(wp) :: low, high, f_high  !! the search's bracket, and f at its upper end
      real(wp) :: passed  !! the part of t by which the centre has moved in this iteration
      integer :: pushes  !! in a row along one direction, across a linear piece
      logical :: pushing  !! the next iteration is one

      real(wp) :: correction  !! rho, the multiple of I that keeps H from becoming singular
      logical :: guarded  !! corrections are in force
      logical :: updated  !! the latest usable secant pair changed H
      logical :: has_product  !! that update left H times the aggregate in face_work
      real(wp) :: hint  !! the step that the stored points allow; negative if there is none
      real(wp) :: growth  !! gamma, the factor by which H seems too small
      integer :: trials_since_scaling, descents_wanting_growth

      integer :: stored  !! points in the bundle
      real(wp) :: anchor_f
   end type vm_scalars

   type :: vm_solver
      type(vm_settings), pointer :: settings => null()
      type(vm_scalars), pointer :: s => null()
      type(face) :: face

      real(wp), pointer, contiguous :: x(:) => null(), g(:) => null()  !! the centre
      real(wp), pointer, contiguous :: aggregate(:) => null(), direction(:) => null()
      real(wp), pointer, contiguous :: trial(:) => null()
      !> The centre at which the last descent iteration ended.
      real(wp), pointer, contiguous :: anchor_x(:) => null(), anchor_g(:) => null()

      ! On the face: the aggregate, the direction, the secant pair (s, u), H u, and two for scratch.
      real(wp), pointer, contiguous :: face_g(:) => null(), face_d(:) => null()
      real(wp), pointer, contiguous :: move(:) => null(), change(:) => null(), image(:) => null()
      real(wp), pointer, contiguous :: face_work(:) => null(), work(:) => null()

      ! The bundle. It serves only to choose step lengths.
      real(wp), pointer, contiguous :: points(:, :) => null(), subgradients(:, :) => null()
      real(wp), pointer, contiguous :: values(:) => null(), errors(:) => null(), slopes(:) => null()
      integer, pointer, contiguous :: stamps(:) => null()  !! the evaluation at which each came
      real(wp), pointer, contiguous :: lines(:, :) => null()  !! scratch: two numbers for each
   contains
      procedure, non_overridable :: lay_out, locality_of, column
   end type vm_solver

contains

   !> The caller then sets `settings` and `face%region`.
   subroutine lay_out(self, memory, n, rows, bundle_size)
      class(vm_solver), intent(inout) :: self
      type(arena), intent(inout) :: memory
      integer, intent(in) :: n, rows
      integer, intent(in) :: bundle_size  !! NA: it counts the centre, and is at least 2

      call c_f_pointer(memory%record(storage_size(self%settings)), self%settings)
      call c_f_pointer(memory%record(storage_size(self%s)), self%s)
      call self%face%lay_out(memory, n, rows)
      call memory%take(self%x, n)
      call memory%take(self%g, n)
      call memory%take(self%aggregate, n)
      call memory%take(self%direction, n)
      call memory%take(self%trial, n)
      call memory%take(self%anchor_x, n)
      call memory%take(self%anchor_g, n)
      call memory%take(self%face_g, n)
      call memory%take(self%face_d, n)
      call memory%take(self%move, n)
      call memory%take(self%change, n)
      call memory%take(self%image, n)
      call memory%take(self%face_work, n)
      call memory%take(self%work, n)
      call memory%take(self%points, n, bundle_size - 1, unset=.true.)
      call memory%take(self%subgradients, n, bundle_size - 1, unset=.true.)
      call memory%take(self%values, bundle_size - 1)
      call memory%take(self%errors, bundle_size - 1)
      call memory%take(self%slopes, bundle_size - 1)
      call memory%take(self%lines, 2, bundle_size - 1)
      call memory%take(self%stamps, bundle_size - 1)
   end subroutine lay_out

   !> The variant's place in the pairs of `nonsmooth_vm_constants`.
   pure integer function column(self)
      class(vm_solver), intent(in) :: self

      column = merge(1, 2, self%s%convex)
   end function column

   !> The locality measure of a point: a small error does not make a distant point a near one.
   pure real(wp) function locality_of(self, error, distance) result(measure)
      class(vm_solver), intent(in) :: self
      real(wp), intent(in) :: error, distance

      measure = abs(error)
      if (self%s%convex) return
      associate (weight => self%settings%locality, power => self%settings%locality_power)
         if (power == 2) measure = max(measure, weight*distance**2)
         if (power /= 2) measure = max(measure, weight*distance**power)
      end associate
   end function locality_of

end module nonsmooth_vm_state
