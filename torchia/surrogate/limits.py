"""The constants of the ascent and of its search for multipliers. Both back ends read these."""

MAX_ATTEMPTS = 32  # of one step of the ascent, before it gives up
MAX_NEWTON_STEPS = 40  # for the multipliers, within each attempt

# Relative accuracies of the multipliers. Newton's method converges only from nearby, so a rough
# guess is refined through these stages.
ACCURACY_STAGES = (1e-2, 1e-4, 1e-6, 1e-9)
COARSEST_ACCURACY, FINEST_ACCURACY = ACCURACY_STAGES[0], 1e-8  # the range that a step asks for
ACCURACY_PER_GAIN = 10  # the next step is solved this many times finer than the last one's gain
ACCURACY_PER_FAILURE = 30  # and a failed step this many times finer than before
SIGNIFICANT_GAIN = 100  # a gain below `accuracy / 100` may be only the error of the multipliers

# The share of the accuracy that the log barriers may cost together. The rest is left for the
# distance from their optimum.
BARRIER_SHARE = 0.3
# A budget that is within this share of being full is held back only by its barrier.
BARRIER_SLACK = 1e-6

# With least rates, the share by which a step may fall short of one, and by which its multipliers
# may break any constraint. A solver aims a little higher than it is asked to.
MOST_SHORTFALL, MOST_VIOLATION = 1e-9, 1e-10
# Momentum after a larger relative gain often leaves the surrogate no way to meet the least rates.
MOST_GAIN_WITH_MOMENTUM = 0.03
# A dual value this many `Goal.scale` below 0 proves that no feasible step of the surrogate gains.
INFEASIBLE_DUAL = 3.0
INFEASIBLE = -1000.0  # added to the logarithm of the objective, which makes the objective 0

# `damping` in `curvature_scale = 1 / (1 + SINR / damping)`. From 2 on, the surrogate is a lower
# bound of the rate nearby, and at the upper limit it is WMMSE's.
LEAST_DAMPING, MOST_DAMPING = 2.0, 1e12
DAMPING_PER_FAILURE = 4.0  # its factor after a step that loses; a step that gains halves it
MOST_CURVATURE_RATIO = 1e8  # of `1 / curvature_scale`, which keeps the least squares well posed

# Added to keep a logarithm, and a quotient by a rate, finite. Both are far below what matters.
TINY, TINY_RATE = 1e-300, 1e-100


# Newton's method on the multipliers:
BACKTRACKING, SHORTEST_STEP = 0.3, 1e-3  # the line search's factor, and where it gives up
LEAST_FACTOR, MOST_FACTOR = 0.1, 100.0  # on a multiplier in one step, which keeps it positive
ROUNDING = 1e-12  # of the dual function, as a share of the size of its terms
FLOOR_ROUNDING = 1e-3  # of that, for the constant that a budget's floor adds, which cancels
HESSIAN_LOADING = 1e-13  # just above rounding, for a Hessian with a unit diagonal
