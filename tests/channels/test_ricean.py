import pytest
import torch
from support import assert_close, channels

import torchia


def test_alpha_scales_the_amplitude_of_cross_links():
    alpha = torch.tensor([[9.0, 0.5], [0.125, 9.0]])
    expected = channels(3, 2) * alpha.clone().fill_diagonal_(1)[..., None, None]
    assert_close(channels(3, 2, alpha=alpha), expected, 0)


def test_power_and_fading_follow_each_links_kappa():
    kappa = torch.tensor([[0.0, 1.0], [10.0, 100.0]])
    power = channels(20_000, 2, kappa=kappa).abs().square()
    assert_close(power.mean((0, 3, 4)), 1.0, 0.01)
    assert_close(power.var((0, 3, 4)), (2 * kappa + 1) / (kappa + 1) ** 2, 0, rtol=0.03)


def test_line_of_sight_is_a_half_wavelength_array_at_uniform_angles():
    H = channels(50_000, 1, 3, 3, kappa=1e20)[:, 0, 0]
    assert_close(torch.linalg.svdvals(H), torch.tensor([3.0, 0, 0]).expand(50_000, 3), 1e-8)
    bessel = torch.special.bessel_j0(torch.pi * torch.arange(3.0))
    assert_close(H.mean(0), bessel[:, None] * bessel, 0.02)


def test_counts_per_user_give_a_nested_list():
    H = channels((5, 2), 2, [1, 3], 4)
    assert [[link.shape for link in row] for row in H] == [[(5, 2, 1, 4)] * 2, [(5, 2, 3, 4)] * 2]


@pytest.mark.parametrize(
    "argument",
    [
        {"batch": -1},
        {"users": 0},
        {"rx_antennas": [1, 2]},
        {"tx_antennas": 1.5},
        {"alpha": -0.1},
        {"kappa": torch.ones(2, 2)},
        {"dtype": torch.float32},
    ],
)
def test_bad_arguments_are_named(argument):
    with pytest.raises(ValueError, match=f"^{next(iter(argument))} must"):
        torchia.ricean_channels(**argument)
