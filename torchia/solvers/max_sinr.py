"""The Max-SINR algorithm of Gomadam, Cadambe and Jafar."""

from torchia.algorithms.max_sinr import MaxSINR
from torchia.solvers.fixed_streams import FixedStreamsSolver


class MaxSINRPrecoder(MaxSINR, FixedStreamsSolver):
    """Maximises each stream's SINR at the receivers and then on the reverse link, at equal power.

    The filter that maximises a stream's SINR is its MMSE filter, so this is the first half of the
    reconfigurable algorithm. With all streams it is that paper's "genie-aided" variant.

    Args: see `FixedStreamsSolver`.
    """
