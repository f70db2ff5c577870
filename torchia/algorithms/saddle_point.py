"""The multipliers and beamformers at which the envelope theorem gives an ascent's gradient.

The ascent takes only steps that gain. At a high SNR, the interference that is left can be far from
its optimum when no step does, and it sets the gradient. So here steps are taken unless they lose.
"""

import torch
from torch import Tensor

from torchia.algorithms.ascent import Ascent
from torchia.linalg import abs2
from torchia.problem.normalized import Problem
from torchia.problem.objectives import served_weights
from torchia.surrogate.limits import ACCURACY_STAGES, LEAST_DAMPING
from torchia.surrogate.models import Model
from torchia.surrogate.multipliers import exact, refined
from torchia.system import pytorch

_MOST_STEPS = 100
_NEWTON_STEPS = 4  # for the multipliers in each, which the step before has nearly found
_SETTLED = 1e-5  # the relative change of the gradient in a step, at which the steps end
_HARMLESS_LOSS = 1e-5  # the share of the objective that these steps may lose


def saddle_point(ascent: Ascent, problem: Problem, beamformers: Tensor) -> tuple[Tensor, Tensor]:
    """The users' multipliers `[B, K]`, and beamformers near these that are stationary for them."""
    weights, users = served_weights(problem), beamformers.shape[1]
    damping = beamformers.real.new_full((1,), LEAST_DAMPING)
    floor = ascent.log_utility(problem, beamformers, weights) - _HARMLESS_LOSS
    model, goal, guess, rotation = ascent.surrogate(problem, beamformers, weights, damping)
    (y, sent), is_open = exact(model, goal, guess), torch.ones_like(floor, dtype=torch.bool)
    slopes = _leakage_slopes(problem, model, y[:, :users], beamformers)
    for _ in range(_MOST_STEPS):
        # A search for multipliers that fails, as it can on very faint links, breaks the budgets.
        sent, a = problem.project(sent @ rotation.mH), y[:, :users]
        is_open = is_open & (ascent.log_utility(problem, sent, weights) > floor)
        beamformers = sent.where(is_open[..., None, None], beamformers)
        model, goal, _, rotation = ascent.surrogate(problem, beamformers, weights, damping)
        before, slopes = slopes, _leakage_slopes(problem, model, a, beamformers)
        change, size = (slopes - before).abs().sum(-1, True), slopes.sum(-1, True) + a.sum(-1, True)
        is_open = is_open & (change > _SETTLED * size)
        if not pytorch.has_values(is_open) or not is_open.any():
            break
        found, sent = refined(model, goal, y, ACCURACY_STAGES[-1], _NEWTON_STEPS)
        y = found.where(is_open, y)
    return y[:, :users], beamformers


def _leakage_slopes(problem: Problem, model: Model, a: Tensor, beamformers: Tensor) -> Tensor:
    """About how much `sum_k a_k r_k` changes per relative change of each cross link, `[B, K K]`.

    That is `a_k |R_k^H H_kj W_j| |R_k^H H_kj| |W_j|`, for the model's filters `R`.
    """
    filters = problem.topology.per_user(model.energies.mT, 2)
    sizes = filters * abs2(beamformers).sum((-2, -1)).unsqueeze(1)
    is_cross = 1 - torch.eye(a.shape[-1], device=a.device)
    return (a.unsqueeze(-1) * (model.leakage(beamformers) * sizes).sqrt() * is_cross).flatten(1)
