"""The nearest beamformers that keep the budgets."""

from torch import Tensor, nn

from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    complex_dtype,
    non_negative,
    on_device,
    require_finite,
)
from torchia.problem.topology import Topology, checked_serving
from torchia.signals import within_budget
from torchia.system.transforms import entry_point


class BudgetProjection(nn.Module):
    """`W_k min(1, sqrt(P_l / spent_l))`, where `spent_l` sums `|W_k|_F^2` at transmitter `l`.

    Example:
        >>> import torch
        >>> BudgetProjection()(torch.tensor([[[4.0]], [[1.0]]]), power=4.0).real.flatten()
        tensor([2., 1.])
    """

    @entry_point
    def forward(
        self, beamformers: Tensor, power: ArrayLike = 1.0, *, serving: ArrayLike | None = None
    ) -> Tensor:
        """Project `beamformers` `[*batch, K, Nt, d]`; `power` and `serving` are as for a solver."""
        sent = as_tensor("beamformers", beamformers)
        if sent.ndim < 3:
            raise ValueError(
                f"beamformers must have shape [*batch, K, Nt, d], got {list(sent.shape)}"
            )
        require_finite("beamformers", sent)
        *batch, users, _, _ = map(int, sent.shape)
        budgets = on_device(non_negative("power", power), sent.device)
        listed = int(budgets.shape[-1]) if budgets.ndim else 1
        served_by = tuple(range(users))
        if serving is not None:
            served_by = checked_serving(serving, users, listed if listed > 1 else 2**31)
        transmitters = users if serving is None else max(listed, max(served_by) + 1)
        budgets = broadcast("power", budgets, (*batch, transmitters), "[*batch, tx]")
        topology = Topology(served_by, (), ())
        sent = sent.to(complex_dtype(sent.dtype))
        return within_budget(sent, topology, topology.per_user(budgets, -1))
