"""Precoders for Sionna's multi-cell 3GPP channels, designed per subcarrier and handed back.

Needs Sionna 2: pip install ".[sionna]"
"""

import einops
import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.mimo import StreamManagement, lmmse_matrix
from sionna.phy.ofdm import EyePrecodedChannel, LMMSEPostEqualizationSINR, ResourceGrid
from sionna.sys import gen_hexgrid_topology

import torchia

CARRIER = 3.5e9
SECTORS, STREAMS = 21, 2  # seven sites of three sectors; the streams of a two-antenna user
POWER, NOISE = 10 ** (10 / 10), 10 ** (-120 / 10)  # per subcarrier, in milliwatts


def urban_channels(grid: ResourceGrid, users_per_sector: int) -> torch.Tensor:
    """`[batch, rx, nr, tx, nt, time, freq]`, with path loss and shadowing."""
    model = UMi(
        carrier_frequency=CARRIER,
        o2i_model="low",
        ut_array=PanelArray(1, 1, "dual", "cross", "omni", CARRIER),
        bs_array=PanelArray(1, 2, "dual", "cross", "38.901", CARRIER),
        direction="downlink",
    )
    topology = gen_hexgrid_topology(
        1, num_rings=1, num_ut_per_sector=users_per_sector, scenario="umi"
    )
    model.set_topology(*topology)
    # normalize_channel=True would scale every link to unit power, and so erase the ratio of signal
    # to interference that the precoders are there to manage.
    return GenerateOFDMChannel(model, grid, normalize_channel=False)(1)


def lmmse_sinr(block: LMMSEPostEqualizationSINR, effective: torch.Tensor) -> torch.Tensor:
    """Sionna's LMMSE equaliser, scored by Sionna's SINR.

    Calling `block` itself gives less in Sionna 2.2: it whitens the other cells' interference into
    unit noise, and then counts that interference again.
    """
    desired, undesired = block.get_per_rx_channels(effective)
    noise = desired.real.new_full(desired.shape[:-1], NOISE)
    covariance = block.compute_interference_covariance_matrix(no=noise, h_eff_undesired=undesired)
    return block.compute_sinr(desired, undesired, noise, lmmse_matrix(desired, covariance))


def main(users_per_sector: int = 2) -> tuple[torch.Tensor, torch.Tensor]:
    """Each stream's SINR `[batch, time, freq, rx, streams]`, by Sionna and by torchia."""
    config.seed, config.precision = 0, "double"
    grid = ResourceGrid(1, 8, 30e3, num_tx=SECTORS, num_streams_per_tx=users_per_sector * STREAMS)
    h = urban_channels(grid, users_per_sector)
    serving = np.arange(SECTORS).repeat(users_per_sector)  # Sionna lists users sector by sector

    H = einops.rearrange(h, "batch rx nr tx nt time freq -> batch time freq rx tx nr nt")
    solution = torchia.SumRatePrecoder(max_iterations=100)(H, POWER, NOISE, serving=serving)
    # torchia has beamformers for each user, and Sionna one matrix for each transmitter.
    g = einops.rearrange(
        solution.beamformers,
        "batch time freq (tx user) nt s -> batch tx time freq nt (user s)",
        tx=SECTORS,
    )

    streams = StreamManagement(np.eye(SECTORS, dtype=int)[serving], users_per_sector * STREAMS)
    effective = EyePrecodedChannel(grid, streams).compute_effective_channel(h, g)
    theirs = lmmse_sinr(LMMSEPostEqualizationSINR(grid, streams), effective)
    ours = torchia.stream_sinr(H, solution.beamformers, NOISE, serving=serving)
    print(f"sum rate by torchia {solution.sum_rate.mean():.4f} bit/s/Hz")
    print(f"from Sionna's SINR  {(1 + theirs).log2().sum((-2, -1)).mean():.4f} bit/s/Hz")
    return theirs, ours


if __name__ == "__main__":
    main()
