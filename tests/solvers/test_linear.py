"""Zero-forcing and matched filters, against closed forms and Sionna."""

import numpy as np
import numpy_reference
import pytest
import scipy.linalg
import torch
from support import assert_close, channels, run_python

import torchia
from torchia import MaximumRatioPrecoder, ZeroForcingPrecoder

ALL = [
    MaximumRatioPrecoder(),
    MaximumRatioPrecoder(waterfilling=True),
    *(ZeroForcingPrecoder(r, w) for r in (False, True) for w in (False, True)),
]


def cell(users=4, nr=1, nt=6, **options):
    return channels(3, users, nr, nt, serving=[0] * users, **options)


def solved(solver, H, *arguments, **call):
    return solver(H, *arguments, serving=[0] * H.shape[1], **call)


def covariances(beamformers):
    return beamformers @ beamformers.mH


@pytest.mark.parametrize(
    ("users", "loading"), [(4, 0), (6, 0), (4, 4 * 0.5 / 10), (9, 9 * 0.5 / 10), (9, np.inf)]
)
def test_single_antenna_users_get_the_textbook_columns(users, loading, dtype):
    H = cell(users, dtype=dtype)
    solver = MaximumRatioPrecoder() if loading == np.inf else ZeroForcingPrecoder(loading > 0)
    rows = H[:, :, 0, 0].cdouble()
    inner = (
        torch.eye(users)
        if loading == np.inf
        else rows @ rows.mH + loading * torch.eye(users).double()
    )
    columns = rows.mH @ torch.linalg.inv(inner.cdouble())
    expected = columns / columns.norm(dim=-2, keepdim=True) * (10 / users) ** 0.5
    solution = solved(solver, H, 10.0, 0.5)
    atol = 1e-4 if dtype == torch.complex64 else 1e-10
    assert_close(covariances(solution.beamformers), covariances(expected.mT[..., None]), atol)
    assert solution.converged.all()


@pytest.mark.parametrize("waterfilling", [False, True])
@pytest.mark.parametrize(
    ("antennas", "nt"), [([2, 2, 2], 8), ([2, 2, 2], 5), ([1, 3, 2], 6), ([4], 2)]
)
def test_block_diagonalisation_follows_its_definition(antennas, nt, waterfilling):
    H = channels((), len(antennas), antennas, [nt], serving=[0] * len(antennas))
    links, gains = [row[0].numpy() for row in H], []
    for k, link in enumerate(links):
        others = np.vstack([np.zeros((1, nt)), *links[:k], *links[k + 1 :]])
        gains.append(scipy.linalg.svdvals(link @ scipy.linalg.null_space(others)) ** 2)
    flat = np.sort(np.concatenate(gains))[::-1]
    level = numpy_reference.waterfill(flat)[0] + 1 / flat[0]
    powers = [np.maximum(level - 1 / x, 0) if waterfilling else 1 / len(flat) for x in gains]
    expected = [np.log2(1 + p * x).sum() for p, x in zip(powers, gains, strict=True)]
    solver = ZeroForcingPrecoder(waterfilling=waterfilling)
    assert_close(solver(H, serving=[0] * len(antennas)).rates, expected, 1e-9)


def test_waterfilling_follows_the_weights():
    H, weights = cell(), torch.tensor([1.0, 5.0, 0.0, 2.0]).double()
    rows = H[:, :, 0, 0]
    floors = torch.linalg.inv(rows @ rows.mH).diagonal(dim1=1, dim2=2).real
    powers = solved(ZeroForcingPrecoder(waterfilling=True), H, 20.0, weights=weights).powers[..., 0]
    levels = ((powers + floors) / weights)[:, [0, 1, 3]]
    assert_close(levels, levels[:, :1].expand(-1, 3), 1e-10)
    assert_close(powers.sum(-1), 20.0, 1e-10)
    assert not powers[:, 2].any()


def test_each_transmitter_minds_its_own_users():
    serving = [2, 0, 2, 2, 0]
    H, solver = channels(3, 5, 1, 4, serving=serving), ZeroForcingPrecoder(True)
    found = solver(H, [3.0, 1.0, 7.0], serving=serving).beamformers
    for l, users, power in ((0, [1, 4], 3.0), (2, [0, 2, 3], 7.0)):
        assert_close(
            found[:, users], solved(solver, H[:, users, l : l + 1], power).beamformers, 1e-12
        )


def test_with_a_mask_it_nulls_all_who_share_a_transmitter():
    mask = torch.tensor([[1, 1, 0], [0, 1, 1], [0, 0, 1]]).bool()
    H = channels(3, 3, 1, 3)
    sent = ZeroForcingPrecoder()(H, 10.0, serving=mask).beamformers[..., 0]
    heard = (H.flatten(2) @ sent.mT).abs()
    assert heard[:, [0, 1, 1, 2], [1, 0, 2, 1]].max() < 1e-12
    assert heard[:, [0, 1, 2, 0, 2], [0, 1, 2, 2, 0]].min() > 1e-3


@pytest.mark.parametrize(
    "size", [(3, 1, 8), (4, 1, 8), (5, 1, 3), (3, 3, 9), (2, 3, 2), (19, 1, 37)], ids=str
)
def test_the_fused_regularised_inverse_is_numpys(size, dtype):
    users, nr, nt = size
    H = channels(3, *size, serving=[0] * users, dtype=dtype)
    solver = torchia.ZeroForcingPrecoder(regularized=True, backend="fused")
    found = solver(H, 10.0, serving=[0] * users).precoders.numpy(force=True)
    rows = H.flatten(1, 3).numpy().astype(complex)
    adjoint, loading = rows.conj().mT, users * min(nr, nt) / 10
    inverse = adjoint @ np.linalg.inv(rows @ adjoint + loading * np.eye(users * nr))
    span = np.linalg.qr(inverse.reshape(3, nt, users, nr).swapaxes(1, 2)).Q
    assert_close(found @ found.conj().mT, span @ span.conj().mT, 1e-5)


@pytest.mark.parametrize("solver", ALL, ids=repr)
@pytest.mark.parametrize("nr", [1, 2])
def test_a_zero_user_gets_nothing_and_changes_nothing(solver, nr, dtype):
    H = cell(3, nr, dtype=dtype)
    expected = solved(solver, H[:, 1:], 10.0).rates
    H[:, 0] = 0
    solution = solved(solver, H, 10.0)
    assert_close(solution.rates[:, 1:], expected, 1e-4)
    assert not solution.powers[:, 0].any()


def test_users_that_cannot_be_told_apart_get_nothing_and_hear_nothing(dtype):
    H = cell(dtype=dtype)
    H[:, 2] = 0.3j * H[:, 0]
    solution = solved(ZeroForcingPrecoder(), H, 10.0)
    assert (solution.streams == torch.tensor([0, 1, 0, 1])).all()
    assert (H[:, 0, 0] @ solution.beamformers[..., 0].mT).abs().max() < 1e-5
    assert solved(ZeroForcingPrecoder(True), H, 10.0).rates.min() > 0.05


def test_a_link_of_rank_one_carries_one_stream(dtype):
    H = cell(2, 2, 4, dtype=dtype)
    H[:, 0, :, 1] = 0.7 * H[:, 0, :, 0]
    solution = solved(ZeroForcingPrecoder(), H, 10.0)
    assert (solution.streams == torch.tensor([1, 2])).all()
    assert (H[:, 0, 0] @ solution.beamformers[:, 1]).abs().max() < 1e-5


def test_too_many_users_are_refused():
    with pytest.raises(ValueError, match="got 6 and 6; set regularized=True"):
        solved(ZeroForcingPrecoder(), cell(7))
    with pytest.raises(ValueError, match="got 2 and 2; set regularized=True"):
        ZeroForcingPrecoder()(channels(1, 3, 1, 2), serving=np.tri(3, dtype=bool))


@pytest.mark.parametrize("solver", ALL, ids=repr)
@pytest.mark.parametrize("size", [(3, 1, 4), (2, 2, 5), (3, 2, 5)], ids=str)
def test_gradients_match_finite_differences(solver, size):
    inputs = [cell(*size), torch.tensor(4.0).double(), torch.arange(1.0, size[0] + 1).double()]
    assert torch.autograd.gradcheck(
        lambda H, power, weights: solved(solver, H, power, weights=weights).rates,
        [x.requires_grad_() for x in inputs],
        fast_mode=True,
    )


def test_a_ray_traced_file_has_the_rate_of_the_closed_form(shared_channels):
    H = torchia.load_channels(shared_channels / "raytraced_miso.mat", "batch rx nt", variable="H")
    H = H.cdouble() / H.abs().square().mean().sqrt()
    rows = H[:, :, 0, 0]
    gains = 1 / torch.linalg.inv(rows @ rows.mH).diagonal(dim1=1, dim2=2).real
    assert_close(solved(ZeroForcingPrecoder(), H, 30.0).rates, (1 + 10 * gains).log2(), 1e-7)


@pytest.mark.slow
def test_sionna_has_the_same_columns():
    pytest.importorskip("sionna", reason="needs the extra [sionna]")
    code = """
import torch, torchia
from sionna.phy.mimo import rzf_precoding_matrix
torch.manual_seed(0)
H = torchia.ricean_channels(20, 5, 1, 8, serving=[0] * 5, dtype=torch.complex128)
for alpha in (0.0, 5 * 2.0 / 7.0):
    ours = torchia.ZeroForcingPrecoder(alpha > 0)(H, 7.0, 2.0, serving=[0] * 5).precoders[..., 0]
    theirs = rzf_precoding_matrix(H[:, :, 0, 0], alpha, "double").mT
    print(((ours.conj() * theirs).sum(-1).abs() - 1).abs().max().item())
"""  # Sionna has global settings, so it gets a process of its own
    errors = [float(line) for line in run_python(code).stdout.splitlines()[-2:]]
    assert max(errors) < 1e-12


def test_a_subclass_may_go_on_iterating():
    class Halving(ZeroForcingPrecoder):
        def step(self, problem, state, reception, iteration):
            if not iteration:
                return super().step(problem, state, reception, iteration)
            return state._replace(powers=state.powers / 2)

    solver = Halving()
    solver.max_iterations = 3
    assert_close(solved(solver, cell(2, 1), 8.0).powers.sum((1, 2)), 2.0, 1e-6)
