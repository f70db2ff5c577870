"""Masks that differ from network to network."""

import numpy as np
import pytest
import torch
from support import FAIR, assert_close, channels, quick_and_slow, seeded
from transform_checks import along

import torchia
from torchia.problem.parsing import checked_network
from torchia.solvers.registry import build

DROP = torchia.cell_free_channels(
    12, 4, 6, tx_antennas=2, cluster_size=2, generator=seeded(), dtype=torch.complex128
)
MASKS = DROP.serving.clone()
MASKS[1], MASKS[2, :3], MASKS[2, 3:], MASKS[3, 0] = True, MASKS[2, 0], MASKS[2, 5], True
MASKS[4], MASKS[5, 2] = torch.eye(4)[[0, 1, 2, 3, 0, 1]], False
OPTIONS = {"wmmse": {"max_iterations": 20, "tolerance": 0}, "zero_forcing": {"regularized": True}}


@pytest.mark.parametrize("per_antenna", quick_and_slow([False], True))
@pytest.mark.parametrize(
    "name",
    quick_and_slow(["wmmse", "sum_rate", "zero_forcing", "max_min"], "unfolded_wmmse", FAIR[1]),
)
@torch.no_grad()
def test_no_result_depends_on_the_rest_of_the_batch(name, per_antenna):
    solver, call = build(name, **OPTIONS.get(name, {})), {**DROP, "per_antenna": per_antenna}
    solver.history = True
    together = solver(**call | {"serving": MASKS})
    for i in range(12):
        alone = solver(**call | {"H": DROP.channels[i], "serving": MASKS[i]})
        assert_close(together.rates[i], alone.rates, 1e-6)
        assert_close(together.history[i, : alone.iterations], alone.history, 1e-6)
        assert_close(together.beamformers[i], alone.beamformers, 1e-4)


def test_groups_keep_batch_axes_warm_starts_streams_and_gradients():
    H, direction = (channels((3, 2), 3, 2, 1, seed=seed) for seed in (0, 1))
    masks = torch.stack([torch.eye(3), torch.ones(3, 3), torch.ones(3, 3).tril()]).bool()[:, None]
    solver = torchia.WMMSEPrecoder(3, 0)
    start = solver(H, 5.0, serving=masks)
    assert start.precoders.shape == (3, 2, 3, 3, 2)

    def rates(H):
        return solver(H, 5.0, init=start, serving=masks, weights=[1, 2, 3]).rates.sum(-1).flatten()

    for i, mask in enumerate(masks):
        alone = solver(H[i], 5.0, init=start[i], serving=mask[0], weights=[1, 2, 3])
        assert_close(rates(H)[2 * i : 2 * i + 2], alone.rates.sum(-1), 1e-9)
    (gradient,) = torch.autograd.grad(rates(H.requires_grad_()).sum(), H)
    slopes = (rates(H + 1e-5 * direction) - rates(H - 1e-5 * direction)) / 2e-5
    assert_close(along(gradient.flatten(0, 1), direction.flatten(0, 1)), slopes, 1e-4)


def test_random_masks_stay_one_batch_and_regular_ones_share_their_clusters():
    drop = torchia.cell_free_channels(200, 16, 12, 1, 1, cluster_size=3, generator=seeded())
    assert not checked_network(**drop).groups
    cells = np.kron(np.eye(4), np.ones((3, 4))) > 0
    assert len(checked_network(drop.channels, serving=cells).topology.cells) == 4


def test_zero_forcing_does_not_count_padded_antennas():
    H = channels(2, 2, 1, [1, 3])
    for serving in ([0, 0], np.array([[1, 0], [1, 0]], bool)):
        with pytest.raises(ValueError, match=r"got 1 and 1; set regularized=True"):
            torchia.ZeroForcingPrecoder()(H, serving=serving)


@pytest.mark.parametrize("pretrained", quick_and_slow([True], "rayleigh"))
@pytest.mark.parametrize(
    ("size", "call"),
    [((1, 2, 4), {"per_antenna": True}), ((2, 1, 3), {"serving": np.ones((2, 2), bool)})],
    ids=["per_antenna", "mask"],
)
def test_learned_layers_have_right_gradients_where_budgets_are_slack(size, call, pretrained):
    network = torchia.WMMSEPrecoder.unfolded(pretrained=pretrained).requires_grad_(False)
    H, direction = channels(24, *size).requires_grad_(), channels(24, *size, seed=3)
    (gradient,) = torch.autograd.grad(network(H, 30.0, **call).sum_rate.sum(), H)
    with torch.no_grad():
        above, below = (network(H + x * direction, 30.0, **call).sum_rate for x in (1e-6, -1e-6))
    assert_close(along(gradient, direction), (above - below) / 2e-6, 1e-4, 1e-3)
