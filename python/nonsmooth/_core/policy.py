"""The sizes at which Python chooses otherwise. The methods' own are in fortran/run/policy.f90."""

# Between these numbers of variables the default is staged. At the first it takes the steps of the
# metric bundle method, and beyond the second its cuts and dilations would take too long.
MOST_DENSE_VARIABLES = 300
MOST_STAGED_VARIABLES = 30_000

# The order of the largest square matrix that is kept as a matter of course. Beyond it, a sum needs
# the extra `sparse`, and a vector's memory is worth a call to the system.
MOST_SQUARE_ORDER = 5_000
