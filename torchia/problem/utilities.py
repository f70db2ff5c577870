"""What an ascent maximises, and the limits of its search. Both back ends read these."""

SUM, PROPORTIONAL, MAX_MIN = range(3, 6)  # they follow the updates of `kernels.step`
ATTEMPTS, NEWTON_STEPS = 32, 40  # the most tries of a step, and of Newton's method within each
STAGES = (1e-2, 1e-4, 1e-6, 1e-9)  # the accuracies by which a guess becomes exact multipliers
FINEST = 1e-8  # the best accuracy that a step asks for
SLACK = 1e-6  # so little of the fullest budget is left only by the barriers, and is spent too
LEAST_CAUTION = 2.0
