"""Fractional power control, the usual baseline of an uplink."""

from collections.abc import Sequence

import torch

from torchia.algorithms import linear
from torchia.linalg import abs2
from torchia.problem.arguments import real_number
from torchia.problem.normalized import Problem
from torchia.problem.topology import as_numbers
from torchia.signals import Transmission
from torchia.solvers.one_step import LinearSolver


class FractionalPowerPrecoder(LinearSolver):
    """`MaximumRatioPrecoder`, with each user's power times `min(1, (target / SNR)^compensation)`.

    `SNR` is the user's own at full power, `power |H_kk|_F^2 / (noise Nt)`, summed over its receive
    antennas. So strong users turn down, and the weak ones send at full power.

    Args:
        compensation: from 0 for full power, to 1 for equal SNRs.
        target_snr: linear; by default the SNR of the network's weakest user.
        history, streams, backend: as for `MaximumRatioPrecoder`.

    Example:
        >>> H = torch.tensor([1.0, 4.0]).view(1, 2, 1, 1)
        >>> FractionalPowerPrecoder(backend="torch")(H, uplink=True).powers.flatten()
        tensor([1.0000, 0.2500])
    """

    def __init__(
        self,
        compensation: float = 0.5,
        target_snr: float | None = None,
        history: bool = False,
        *,
        streams: int | Sequence[int] | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(False, history, backend, streams)
        self.compensation = real_number("compensation", compensation, 0, 1)
        self.target_snr = (
            None if target_snr is None else real_number("target_snr", target_snr, 1e-30)
        )

    def _closed_form(self, problem: Problem) -> Transmission:
        state = linear.maximum_ratio(problem, waterfilling=False)
        gains = abs2(problem.direct_links).sum((-2, -1)).double()
        snrs = gains / as_numbers(problem.topology.tx_antennas, gains)
        is_reached = snrs > 0
        weakest = snrs.where(is_reached, torch.inf).amin(-1, keepdim=True)
        target = weakest if self.target_snr is None else torch.full_like(snrs, self.target_snr)
        ratios = target.where(is_reached, 1) / snrs.where(is_reached, 1)
        shares = ratios.clamp_max(1) ** self.compensation
        return state._replace(powers=state.powers * shares.unsqueeze(-1).to(state.powers.dtype))

    def extra_repr(self) -> str:
        return (
            f"compensation={self.compensation}, target_snr={self.target_snr}{self._streams_repr()}"
        )
