"""The record that every solver returns."""

import dataclasses

import pytest
import torch
from support import FIELDS, assert_close, assert_same_solution, channels

from torchia import WMMSEPrecoder

pytestmark = pytest.mark.own_device


def test_a_solution_is_indexed_detached_and_moved():
    H = channels((2, 3)).requires_grad_()
    solver = WMMSEPrecoder(2, 0, history=True)
    solution = solver(H)
    mask = torch.tensor([[True, False, True], [False, False, True]])
    for index in (1, -1, (0, 2), slice(1), (..., 1), mask, [1, 1, 0], (None, slice(None), [2])):
        alone = solver(H[(*(index if isinstance(index, tuple) else [index]), *[slice(None)] * 4)])
        assert_same_solution(solution[index], alone, 1e-12)
    assert len([*solution]) == 2
    with pytest.raises(IndexError, match=r"batch \[2, 3\]"):
        solution[0, 0, 0]
    assert solution[0].sum_rate.requires_grad
    assert not any(getattr(solution.detach(), name).requires_grad for name in FIELDS)
    expected = solver(H.detach().cfloat())
    for single in (torch.complex64, torch.float32, expected.rates):
        for name in FIELDS:
            values = getattr(solution.to(single), name)
            assert_close(values, getattr(solution, name), 1e-6)
            assert values.dtype == getattr(expected, name).dtype
    moved = dataclasses.replace(solution, history=None).to(device="meta")
    assert moved.history is None
    assert (moved.streams.is_meta, moved.precoders.dtype) == (True, torch.complex128)
    with pytest.raises(ValueError, match="dtype must be of single or double"):
        solution.to(torch.int64)
