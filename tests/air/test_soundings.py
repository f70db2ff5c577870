"""Pilots, estimates and the medium, against their closed forms and a literal simulation."""

import numpy as np
import pytest
import torch
from support import assert_close, channels, seeded

from torchia.air.medium import Conditions, Medium
from torchia.air.pilots import Draws, PilotBook
from torchia.air.sounding import Sounding
from torchia.problem.parsing import checked_network
from torchia.problem.topology import Topology
from torchia.signals import Reception

pytestmark = pytest.mark.own_device
DRAWS = 20_000


def medium(H, pilots=16, rounds=1, serving=None, **options):
    settings = {"reverse_power": 1.0, "reciprocity_error": 0.0, "time_correlation": 1.0} | options
    problem = checked_network(H, serving=serving).normalized(slice(0, len(H)))
    return Medium(problem, Conditions(pilots, **settings), rounds, seeded(7))


def repeated(H):
    return H.expand(DRAWS, *H.shape[1:])


@pytest.mark.parametrize("length", [3, 5, 6, 1000])
def test_pilots_are_orthogonal_within_a_cell_and_everywhere_if_there_are_enough(length):
    serving, streams = (1, 0, 1, 0), (2, 1, 1, 2)
    book = PilotBook(length, streams, Topology(serving, (2,) * 4, (2,) * 4))
    X = book.sequences(1, Draws(seeded(), torch.zeros(1).cdouble())).flatten(0, 2)
    cells = torch.tensor(serving).repeat_interleave(2)
    expected = torch.tensor([1.0, 1, 1, 0, 1, 0, 1, 1]).diag()
    is_right = ((X @ X.mH) - expected).abs() < 1e-12
    assert is_right[cells[:, None] == cells].all()
    assert is_right.all() == (length >= 6)


@pytest.mark.parametrize("length", [5, 7, 40])
def test_drawn_statistics_are_those_of_sending_every_symbol(length):
    H, W = channels(1, 2, 3, 2), channels(1, 2, 2, 2, seed=1)[:, 0] / 2
    drawn = medium(repeated(H), length).forward(repeated(W), (2, 2))
    X = torch.from_numpy(np.fft.fft(np.eye(length))[:4] / length**0.5).view(2, 2, length)
    noise = torch.randn(DRAWS, 2, 3, length, dtype=H.dtype, generator=seeded(2)) / length**0.5
    literal = Sounding((H @ W[:, None] @ X).sum(2) + noise, X[None], (3, 3), length, True)
    assert drawn.samples.shape[-1] <= 4 + 3
    statistics = []
    for sounding in (drawn, literal):
        found = sounding.reception()
        statistics.append(torch.cat([found.signal, found.interference], -1))
    assert_close(*(x.mean(0) for x in statistics), 0.02)
    assert_close(*(x.std(0) for x in statistics), 0, 0.04)


@pytest.mark.parametrize("length", [6, 8], ids=["random", "orthogonal"])
def test_the_estimates_of_strong_links_are_unbiased(length):
    H, W = 100 * channels(1, 4, 2, 2), channels(1, 4, 2, 2, seed=1)[:, 0] / 2
    found, exact = (
        medium(repeated(H), length).forward(repeated(W), (2,) * 4).reception(),
        Reception.of(H, W),
    )
    assert_close(found.signal.mean(0), exact.signal[0], 0.02 * exact.signal.abs().max().item())
    scale = exact.interference.abs().max().item()
    assert_close(found.interference.mean(0), exact.interference[0], 0.02 * scale)


def test_the_reverse_link_s_error_follows_its_power_and_its_mismatch():
    H, U = channels(1, 1, 1, 1), torch.ones(DRAWS, 1, 1, 1).cdouble()
    air = medium(repeated(H), 10, reverse_power=0.25, reciprocity_error=0.1)
    found = air.reverse(U, (1,)).effective_channel()
    assert_close(found.mean(), H.conj().flatten()[0], 0.02)
    assert_close(found.var(), 1 / (10 * 0.25) + (1.1**2 - 1) * H.abs().square().item(), 0, 0.04)
    again = air.reverse(U, (1,)).effective_channel()  # the mismatch stays, and only noise is new
    assert_close((found - again).var(), 2 / (10 * 0.25), 0, 0.04)


def test_the_channels_drift_as_a_gauss_markov_process_that_ends_in_the_given_ones():
    H = channels(2000, 1, 6, 6)
    air = medium(H, rounds=4, time_correlation=0.8)
    states = [air.links]
    for _ in range(4):
        air.next_round()
        states.append(air.links)
    assert torch.equal(states[-1], H)
    samples, lags = torch.stack(states).flatten(1), torch.arange(5) - torch.arange(5)[:, None]
    assert_close(samples @ samples.mH / samples.shape[1], 0.8 ** lags.abs(), 0.015)
