"""Project beamformers onto the power budgets."""

from torch import Tensor, nn

from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    complex_dtype,
    non_negative,
    on_device,
    require_finite,
    true_or_false,
)
from torchia.problem.joint import checked_mask, is_mask
from torchia.problem.topology import Topology, checked_serving
from torchia.signals import within_budget
from torchia.system.pytorch import entry_point


class BudgetProjection(nn.Module):
    """`W_k min(1, sqrt(P_l / spent_l))`, where `spent_l` sums `|W_k|_F^2` at transmitter `l`.

    Example:
        >>> import torch
        >>> BudgetProjection()(torch.tensor([[[4.0]], [[1.0]]]), power=4.0).real.flatten()
        tensor([2., 1.])
    """

    @entry_point
    def forward(
        self,
        beamformers: Tensor,
        power: ArrayLike = 1.0,
        *,
        serving: ArrayLike | None = None,
        per_antenna: bool = False,
    ) -> Tensor:
        """Project `beamformers` `[*batch, K, Nt, d]`; the other arguments are as for a solver.

        If `serving` is a mask (joint transmission), `Nt` stands for `tx * Nt`, and a user's blocks
        at the transmitters that do not serve it become zero.
        """
        sent = as_tensor("beamformers", beamformers)
        if sent.ndim < 3:
            raise ValueError(
                f"beamformers must have shape [*batch, K, Nt, d], got {list(sent.shape)}"
            )
        require_finite("beamformers", sent)
        sent = sent.to(complex_dtype(sent.dtype))
        per_antenna = true_or_false("per_antenna", per_antenna)
        *batch, users, _, _ = map(int, sent.shape)
        budgets = on_device(non_negative("power", power), sent.device)
        if serving is not None and is_mask(serving):
            return _jointly(sent, budgets, as_tensor("serving", serving), per_antenna)
        budget_count = int(budgets.shape[-1]) if budgets.ndim else 1
        served_by = tuple(range(users))
        if serving is not None:
            served_by = checked_serving(serving, users, budget_count if budget_count > 1 else 2**31)
        transmitters = users if serving is None else max(budget_count, max(served_by) + 1)
        budgets = broadcast("power", budgets, (*batch, transmitters), "[*batch, tx]")
        topology = Topology(served_by, (), ())
        return _projected(sent, topology, topology.per_user(budgets, -1), per_antenna)


def _projected(sent: Tensor, topology: Topology, budgets: Tensor, per_antenna: bool) -> Tensor:
    if not per_antenna:
        return within_budget(sent, topology, budgets)
    separate = sent.movedim(-2, 0).unsqueeze(-2)  # as if each antenna were a network
    found = within_budget(separate, topology, budgets.expand(separate.shape[:-2]))
    return found.squeeze(-2).movedim(0, -2)


def _jointly(sent: Tensor, power: Tensor, mask: Tensor, per_antenna: bool) -> Tensor:
    """For joint transmission: project each transmitter's block as a network with one budget."""
    batch, (users, antennas, _) = sent.shape[:-3], sent.shape[-3:]
    tx = mask.shape[-1] if mask.ndim else 0
    if not tx or antennas % tx:
        raise ValueError(
            f"beamformers must have shape [*batch, K, tx * Nt, d] for serving's {tx} "
            f"transmitters, got {list(sent.shape)}"
        )
    mask = checked_mask(mask, batch, users, tx).to(sent.device)
    separate = (sent.unflatten(-2, (tx, -1)) * mask[..., None, None]).transpose(-4, -3)
    budgets = broadcast("power", power, (*batch, tx), "[*batch, tx]").unsqueeze(-1)
    shared = Topology((0,) * users, (), ())
    found = _projected(separate, shared, budgets.expand(separate.shape[:-2]), per_antenna)
    return found.transpose(-4, -3).flatten(-3, -2)
