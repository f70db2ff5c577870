"""Solvers behave like any other module."""

import copy
import pickle
import random

import numpy as np
import pytest
import torch
from support import ONE_STEP, assert_close, assert_same_solution, channels

from torchia.solvers.registry import NAMES, PRETRAINED, build

pytestmark = pytest.mark.own_device
H = channels(3, dtype=torch.complex64)


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


def short(name, **options):
    is_fixed = name in PRETRAINED or name in ONE_STEP
    return build(name, **options if is_fixed else {"max_iterations": 4})


def test_copies_give_the_same_solution(name):
    solver = short(name)
    expected = solver(H, 10.0)
    blank = short(name, **{"pretrained": False} if name in PRETRAINED else {})
    blank.load_state_dict(solver.state_dict())
    copies = [pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver), blank]
    for twin in [*copies, short(name).to("cpu", torch.float64)]:
        assert_same_solution(twin(H, 10.0), expected)


@pytest.mark.parametrize("needs_gradient", [False, True])
@pytest.mark.slow
def test_modes_and_views_change_nothing(name, needs_gradient):
    solver, given = short(name), H.clone().requires_grad_(needs_gradient)
    expected = solver(given, 10.0)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same_solution(solver(given, 10.0), expected)
    with torch.inference_mode():
        assert_close(solver(H.clone(), 10.0).rates, expected.rates, 1e-3)
    for view in (given.mT.contiguous().mT, given.conj().resolve_conj().conj()):
        solution = solver(view, 10.0)
        assert_close(solution.rates, expected.rates, 1e-3)
        assert not any(getattr(field, "is_conj", bool)() for field in vars(solution).values())


def test_inputs_and_global_state_are_left_alone(name):
    def state():
        seeds = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        denormal = (torch.tensor(1e-39) * 1).item()
        return seeds, torch.get_num_threads(), torch.is_grad_enabled(), denormal

    inputs = [
        H.clone(),
        torch.ones(3),
        torch.ones(3),
        torch.eye(4, dtype=H.dtype).repeat(3, 3, 1, 1),
    ]
    originals, before = copy.deepcopy(inputs), state()
    short(name)(*inputs)
    assert state() == before
    assert all(map(torch.equal, inputs, originals))
