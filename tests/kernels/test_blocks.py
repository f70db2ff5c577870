"""The kernel for estimated channels and blocks of subcarriers."""

import pytest
import torch
from support import assert_close, seeded

import torchia
from torchia import SumRatePrecoder, WMMSEPrecoder


def drop(batch, subcarriers, *sizes, dtype=torch.complex128):
    found = torchia.cellular_channels(
        batch, *sizes, subcarriers=subcarriers, generator=seeded(), dtype=dtype
    )
    return {**found, "error_variance": 0.01 * found.gains}


@pytest.mark.parametrize(("subcarriers", "size"), [(None, None), (3, 3), (7, 3), (21, 2)])
def test_a_network_s_result_does_not_depend_on_its_batch_or_the_threads(subcarriers, size):
    call, solver = drop(19, subcarriers, 3, 2, 2, 3), WMMSEPrecoder(40, 1e-2, history=True)
    whole = solver(**call, subcarriers_per_block=size)
    assert len(whole.iterations.unique()) > 3  # so slots were refilled at different times
    assert solver.explain(**call, subcarriers_per_block=size).kernel == "blocks"
    for i in (0, 9, 18):
        part = {**call, "H": call["H"][i], "error_variance": call["error_variance"][i]}
        alone = solver(**part, subcarriers_per_block=size)
        assert torch.equal(alone.rates, whole.rates[i])
        assert torch.equal(alone.beamformers, whole.beamformers[i])
        assert torch.equal(alone.history, whole.history[i, : alone.iterations])


@pytest.mark.parametrize("sizes", [(3, 2, 2, 5), (7, 1, 1, 1), (1, 3, 3, 70), (3, 1, 4, 2)])
@pytest.mark.parametrize("size", [None, 4])
def test_it_follows_the_torch_path(sizes, size):
    call = {**drop(2, size and 6, *sizes), "subcarriers_per_block": size}
    fused, plain = (WMMSEPrecoder(8, 1e-3, True, x)(**call) for x in ("fused", "torch"))
    assert_close(fused.history, plain.history, 1e-6)
    assert_close(*(x.beamformers @ x.beamformers.mH / call["power"] for x in (fused, plain)), 1e-6)
    assert torch.equal(fused.iterations, plain.iterations)


def test_momentum_and_the_power_ramp_follow_the_torch_path():
    call = {**drop(3, 4, 3, 2, 2, 3), "subcarriers_per_block": 4}
    fused, plain = (SumRatePrecoder(4, 12, 0, True, x)(**call) for x in ("fused", "torch"))
    assert_close(fused.history, plain.history, 1e-5)


def test_complex64_keeps_its_accuracy_with_path_loss_at_a_high_snr():
    call = drop(4, 12, 3, 2, 2, 8, dtype=torch.complex64)
    call |= {"noise": call["noise"] / 100, "error_variance": None, "subcarriers_per_block": 2}
    single = SumRatePrecoder()(**call)
    assert single.beamformers.dtype == torch.complex64
    scored = {name: call[name] for name in ("noise", "serving", "subcarriers_per_block")}
    assert_close(
        torchia.user_rates(call["H"].cdouble(), single.beamformers, **scored), single.rates, 1e-3
    )


@pytest.mark.parametrize("call", [{"per_antenna": True}, {"serving": torch.ones(3, 3).bool()}])
def test_blocks_with_other_budgets_take_the_torch_path_and_say_so(call):
    H = torchia.ricean_channels(2, generator=seeded())
    plan = WMMSEPrecoder().explain(H, subcarriers_per_block=2, **call)
    assert "no kernel handles" in plan.reason
    with pytest.raises(ValueError, match="cannot use backend='fused'"):
        WMMSEPrecoder(backend="fused")(H, subcarriers_per_block=2, **call)


@pytest.mark.parametrize("nt", [1, 2, 5])
@pytest.mark.parametrize(
    "kind", [WMMSEPrecoder, torchia.MaxMinPrecoder, torchia.ProportionalFairPrecoder]
)
def test_with_a_mask_and_errors_the_ascent_kernel_follows_the_torch_path(kind, nt):
    found = torchia.cell_free_channels(
        2, 4, 3, 2, nt, cluster_size=2, side=200.0, generator=seeded(), dtype=torch.complex128
    )
    call = {**found, "error_variance": 0.02 * found.gains, "per_antenna": nt == 2}
    fused, plain = (kind(3, 0, True, x)(**call) for x in ("fused", "torch"))
    assert_close(fused.history, plain.history, 1e-5)
