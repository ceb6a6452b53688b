"""The tuned numbers of the finite differences and of the noise estimator."""

from .differences import EPS

# Steps
SHORTEST = 16 * EPS  # step, over the variable: rounding would swallow less
LONGEST = 0.1  # step, over the variable's unit
LEAST_CHANGE = 10.0  # over a step, in errors of the values
OFF_BY = 30.0  # the factor by which a step may miss the change that it aims at
MOST_ROUNDS = 5  # in which a step is shortened, lengthened or moved off an undefined point
GROWTH = 1e4  # of a step that has shown nothing, in one round
MOST_ROTATED = 64  # variables of a function with kinks; the basis costs O(n³)

# Kinks
CLEAR, OFFSET = 10.0, 30.0  # from x, in steps: the least that keeps clear of a kink, and the usual
ATTEMPTS = 3  # to find differences that lie within one piece
HARMLESS, SUSPECT = 5e-3, 3e-2  # shares of the changes by which they may miss one more value

# Noise
LINE = 3e-6  # of the variables, between the points of a sample; a cubic term is then rounding
ROUNDING = 30.0  # rounding errors, up to which an error is no noise
MOST_NOISE = 0.1  # of the function's size: more is a jump
STALE = (
    3.0,
    30.0,
    1e4,
)  # growth of the values that calls for a new sample: at the end, else, if exact

# The objective
LEAST_ERROR = 4.0  # of a cut, in errors of f times the root of n
# Times that for mere rounding: at least, and as far as it costs no digits that anyone needs.
EXACT_MARGINS = 10.0, 250.0
NEGLIGIBLE = 1e-10  # an error of f, over its first value or 1

# Smooth pieces
FADING = 0.1  # of a variable's largest slope, from one Jacobian to the next
NEAR = 1e-5  # the predicted share of f at which a run is about to end
MISLEADING = 4.0  # the factor by which the errors may differ from what a run has assumed
WEAKEST = 1e-7  # a slope, in units over sizes, that must show even through the noise

# Constraints
LONG_STEP = 2.0**-6  # along a linear row, over the variable's size
TINY = 1e-3  # of its size: a variable that is too small to give a relative step
