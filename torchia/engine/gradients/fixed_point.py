"""The implicit gradient of a fixed point `x = T(x, H)`, for an iteration that maximises nothing.

A loss's gradient `g` by `x` becomes `v`, with `v = g + (dT/dx)^T v`. That then goes back through
one step `T` to `H`. GMRES finds `v` from the step's backward pass alone.
"""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchia.algorithms.base import Algorithm
from torchia.engine.gradients.implicit import Converged, Implicit, warn_of_no_derivative
from torchia.linalg.derivatives import Identity, Tensors
from torchia.linalg.indefinite import Operator, gmres
from torchia.problem.normalized import Problem
from torchia.problem.outcome import mapped
from torchia.signals import Reception, Transmission
from torchia.system import pytorch

_TOLERANCE = 1e-11  # of the sum rate, in the iterations that finish the run
_ROUNDS = 10  # of `max_iterations` each, since convergence is slow at a high SNR
_MOST_MOVEMENT = 1e-7  # of the beamformers in one step from a fixed point
_RESIDUAL, _MOST_STEPS = 1e-6, 200  # of GMRES


class FixedPoint(Implicit):
    """For Algorithm 1, and for WMMSE with a user's layers."""

    def converged(self, problem: Problem, state: Transmission) -> Converged:
        if pytorch.has_tangent(*problem.tensors):
            pytorch.refuse("has no forward mode with gradient='implicit'; leave gradient unset")
        algorithm, fixed = self.algorithm, pytorch.detached(problem)
        with torch.no_grad():
            state, is_exact = self._settled(fixed, state)
        if self.is_needed:
            following = _as_vector(_step(algorithm, problem, state))
            frozen: Any = pytorch.snapshot(cast(nn.Module, algorithm))
            (moving,) = _Adjoint(frozen, fixed, state, is_exact)(following)
            state = _as_state(_as_vector(state) + (moving - moving.detach()), state)
        return Converged(state, is_exact)

    def _settled(self, problem: Problem, state: Transmission) -> tuple[Transmission, Tensor]:
        """The state after more iterations, and a mask `[B]` of where a step no longer moves it."""
        rows = torch.arange(len(state.powers), device=state.powers.device)
        # The sum rate can settle long before the beamformers, so only the first round goes by it.
        for tolerance in (_TOLERANCE, *[0.0] * (_ROUNDS - 1)):
            part = problem.take(rows)
            found = self.iterated_further(self.algorithm, part, state.take(rows), tolerance)
            state = mapped(lambda x, y, rows=rows: x.index_copy(0, rows, y), state, found)
            movement = _step(self.algorithm, part, found).beamformers - found.beamformers
            rows = rows[~(movement.flatten(1).norm(dim=1) < _MOST_MOVEMENT)]
            if not len(rows):
                break
        return state, rows.new_ones(len(state.powers), dtype=torch.bool).index_fill(0, rows, False)


def _step(algorithm: Algorithm, problem: Problem, state: Transmission) -> Transmission:
    return algorithm.step(problem, state, Reception.on(problem, state), 0)


def _as_vector(state: Transmission) -> Tensor:
    parts = state.precoders.real, state.precoders.imag, state.powers.unsqueeze(2)
    return torch.cat(parts, 2).flatten(1)


def _as_state(vector: Tensor, like: Transmission) -> Transmission:
    _, users, nt, d = like.precoders.shape
    real, imaginary, powers = vector.unflatten(1, (users, 2 * nt + 1, d)).split([nt, nt, 1], 2)
    return like._replace(precoders=torch.complex(real, imaginary), powers=powers.squeeze(2))


class _Adjoint(Identity):
    """On the result of one step from the fixed point: it turns the gradient `g` into `v`."""

    def __init__(
        self, algorithm: Algorithm, problem: Problem, state: Transmission, is_exact: Tensor
    ) -> None:
        self.algorithm, self.arguments = algorithm, (problem, state, is_exact)

    def vjp(self, inputs: Tensors, outputs: Tensors, grads: Tensors) -> Sequence[Tensor | None]:
        if pytorch.is_mapped(*grads) or not pytorch.has_values(grads[0]):
            raise NotImplementedError(
                f"{self.caller} with gradient='implicit' takes one backward pass at a time, and "
                "not a batch of them as in jacrev; loop over the outputs"
            )
        return [pytorch.constant(self._solved, *self.arguments, grads[0].detach())]

    def _solved(self, problem: Problem, state: Transmission, is_exact: Tensor, g: Tensor) -> Tensor:
        def operator_for(rows: Tensor) -> Operator:
            with torch.enable_grad():
                start = state.take(rows)
                x = _as_vector(start).requires_grad_()
                moved = _as_vector(_step(self.algorithm, problem.take(rows), _as_state(x, start)))
            return lambda v: v - torch.autograd.grad(moved, x, v, retain_graph=True)[0]

        is_finite = g.isfinite().all(-1, True)  # the loss's own NaN is passed on, not hidden
        wanted = g.where(is_exact.unsqueeze(-1) & is_finite, 0)
        v, is_solved = gmres(operator_for, wanted, _RESIDUAL, _MOST_STEPS)
        warn_of_no_derivative(self.caller, int((~is_solved).sum()))
        return v.where(is_solved.unsqueeze(-1), 0).where(is_finite, g)
