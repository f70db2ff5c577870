"""What an ascent maximises, and the limits of its search. Both back ends read these."""

SUM, PROPORTIONAL, MAX_MIN = range(3, 6)  # they follow the updates of `kernels.step`
ATTEMPTS, NEWTON_STEPS = 32, 40  # the most tries of a step, and of Newton's method within each
STAGES = (1e-2, 1e-4, 1e-6, 1e-9)  # the accuracies by which a guess becomes exact multipliers
FINEST = 1e-8  # the best accuracy that a step asks for
LEAST_CAUTION = 2.0
