"""Which pilot each user sends, and with what power."""

import math
import reprlib

import torch
from torch import Tensor

from torchia.channels.drop import MAX_DB
from torchia.problem.arguments import (
    ArrayLike,
    as_tensor,
    broadcast,
    non_negative,
    require_entries,
    whole_number,
)


def checked_pilot_power(
    linear: ArrayLike | None, dbm: ArrayLike | None, users: torch.Size
) -> Tensor:
    """The linear pilot powers, of the shape `users` = `[*batch, rx]`."""
    if dbm is None and linear is not None:
        power = non_negative("pilot_power", linear, allow_zero=False)
        return broadcast("pilot_power", power, users, "[*batch, rx]")
    if dbm is None or linear is not None:
        found = "neither" if dbm is None else "both"
        raise ValueError(f"one of pilot_power and pilot_power_dbm must be given, got {found}")
    level = as_tensor("pilot_power_dbm", dbm)
    if level.is_complex() or level.dtype == torch.bool:
        raise ValueError(f"pilot_power_dbm must be real, got {level.dtype}")
    require_entries("pilot_power_dbm", level, level.abs() <= MAX_DB, f"from -{MAX_DB} to {MAX_DB}")
    return broadcast("pilot_power_dbm", 10 ** (level.double() / 10), users, "[*batch, rx]")


def assign_pilots(
    pilots: int | None, assignment: ArrayLike | None, gains: Tensor, own: Tensor
) -> tuple[int, Tensor]:
    """The number of pilots, and each user's pilot `[*batch, rx]`.

    `gains` are `[*batch, rx, tx]`, and `own` marks in them the links that serve each user.
    """
    users = gains.shape[:-1]
    pilots = None if pilots is None else whole_number("pilots", pilots, 1, 2**31)
    if assignment is None:
        if pilots is not None and pilots < users[-1]:
            return pilots, _least_contaminated(pilots, gains.detach(), own.expand_as(gains))
        return pilots or users[-1], torch.arange(users[-1], device=gains.device).expand(users)
    chosen = as_tensor("assignment", assignment)
    if chosen.is_floating_point() or chosen.is_complex() or chosen.dtype == torch.bool:
        raise ValueError(f"assignment must hold integers, got {reprlib.repr(assignment)}")
    chosen = chosen.long()
    per_user = broadcast("assignment", chosen, users, "[*batch, rx]")
    pilots = pilots or max([0, *chosen.unique().tolist()]) + 1
    is_pilot = (chosen >= 0) & (chosen < pilots)
    require_entries("assignment", chosen, is_pilot, f"a pilot from 0 to {pilots - 1}")
    return pilots, per_user.to(gains.device)


def _least_contaminated(pilots: int, gains: Tensor, own: Tensor) -> Tensor:
    """Users in turn take the pilot that is weakest at their strongest serving transmitter.

    Those whom that transmitter serves alone share pilots with one another as little as possible.
    """
    strongest = torch.where(own, gains, -1).argmax(-1)
    in_cell = (own & (own.sum(-1, keepdim=True) == 1)).double()
    chosen = torch.arange(pilots, device=gains.device).expand(*gains.shape[:-2], -1)
    zeros = gains.new_zeros(chosen.shape)
    for k in range(pilots, gains.shape[-2]):
        site = strongest[..., k, None, None]
        contamination, sharers = (
            zeros.scatter_add(-1, chosen, x[..., :k, :].take_along_dim(site, -1).squeeze(-1))
            for x in (gains, in_cell)
        )
        cost = torch.where(sharers == sharers.amin(-1, keepdim=True), contamination, math.inf)
        chosen = torch.cat([chosen, cost.argmin(-1, keepdim=True)], -1)
    return chosen
