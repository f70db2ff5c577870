"""Block error rates of Sionna's RZF and of `SumRatePrecoder`, on 3GPP channels with 5G LDPC codes.

Every user gets one stream of 16-QAM at code rate 1/2. The links are scaled to give all users the
same SNR, so that one modulation and code suits them all. Where the solver still drops a stream, its
symbols are lost, and count against it. All nodes know the channels exactly.

Needs Sionna 2: pip install ".[sionna]". Add --quick for a few seconds' run.
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import config, mapping, ofdm
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mimo import StreamManagement
from sionna.sys import gen_hexgrid_topology

import torchia
from torchia.sionna import Precoder

CARRIER, USERS, BITS = 3.5e9, 2, 4  # users a sector; bits a symbol


def urban_channels(drops: int) -> torch.Tensor:
    """One site of three sectors with 8 antennas each: `[drops, rx, 1, 3, 8, 1, 36]`."""
    user = PanelArray(1, 1, "single", "V", "omni", CARRIER)
    sector = PanelArray(1, 4, "dual", "cross", "38.901", CARRIER)
    model = UMi(CARRIER, "low", user, sector, "downlink")
    # Of the grid's seven sites, keep the first. Each tensor lists either users or sectors.
    topology = gen_hexgrid_topology(drops, 1, USERS, "umi")[:6]
    counts = [3 * USERS, 3, 3 * USERS, 3, 3 * USERS, 3 * USERS]
    model.set_topology(*(x[:, :n] for x, n in zip(topology, counts, strict=True)))
    h = GenerateOFDMChannel(model, ofdm.ResourceGrid(1, 36, 30e3))(drops)
    # One factor for all of a user's links keeps its ratio of signal to interference.
    gains = h.abs().square().mean((2, 4, 5, 6))
    own = gains[:, range(3 * USERS), np.arange(3).repeat(USERS)]
    return h / own.sqrt().view(drops, -1, 1, 1, 1, 1, 1)


def block_error_rates(h: torch.Tensor, snrs_db: range) -> dict[str, list[float]]:
    """For each precoder, at each SNR: a sector's power a subcarrier over the noise."""
    sectors = h.shape[3]
    grid = ofdm.ResourceGrid(4, 36, 30e3, sectors, USERS)
    streams = StreamManagement(np.eye(sectors).repeat(USERS, 0), USERS)
    precoders = {
        "Sionna's RZF": ofdm.RZFPrecoder(grid, streams, return_effective_channel=True),
        "SumRatePrecoder": Precoder(grid, streams, torchia.SumRatePrecoder(), True),
    }
    encoder = LDPC5GEncoder(grid.num_data_symbols * BITS // 2, grid.num_data_symbols * BITS)
    decoder, equalizer = LDPC5GDecoder(encoder), ofdm.LMMSEEqualizer(grid, streams)
    bits = mapping.BinarySource()([len(h), sectors, USERS, encoder.k])
    x = ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", BITS)(encoder(bits)))
    slot = h.expand(*h.shape[:5], grid.num_ofdm_symbols, -1)  # nobody moves
    curves: dict[str, list[float]] = {name: [] for name in precoders}
    for snr_db in snrs_db:
        no = USERS / 10 ** (snr_db / 10)  # also the usual regularisation, at unit power a stream
        for name, precoder in precoders.items():
            # Given one OFDM symbol's channels, torchia designs once for the whole slot.
            sent, h_eff = precoder(x, h if isinstance(precoder, Precoder) else slot, no)
            x_hat, no_eff = equalizer(ApplyOFDMChannel()(sent, slot, no), h_eff, 0.0, no)
            # The equaliser divides by a stream's gain, so a dropped one is marked as erased.
            is_off = ~(x_hat.isfinite() & no_eff.isfinite())
            x_hat, no_eff = x_hat.masked_fill(is_off, 0), no_eff.masked_fill(is_off, 1e9)
            decoded = decoder(mapping.Demapper("app", "qam", BITS)(x_hat, no_eff))
            curves[name].append((decoded != bits).any(-1).float().mean().item())
            print(
                f"{sectors} sector(s), {snr_db:3} dB, {name:15}: block error rate "
                f"{curves[name][-1]:.4f}, symbols dropped {is_off.float().mean():.4f}"
            )
    return curves


def main(drops: int = 150, snrs_db: range = range(0, 14, 2)) -> None:
    config.seed = 0
    h = urban_channels(drops)
    alone = torch.cat([h[:, l * USERS : (l + 1) * USERS, :, l : l + 1] for l in range(3)])
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    cases = {"Each sector alone": alone, "Three sectors that interfere": h}
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, channels) in zip(panels, cases.items(), strict=True):
        for name, curve in block_error_rates(channels, snrs_db).items():
            axes.semilogy(snrs_db, np.where(curve, curve, np.nan), "o-", label=name)
        axes.set(title=title, xlabel="SNR (dB)", xticks=snrs_db, ylim=(7e-4, 1.2))
        axes.grid(alpha=0.3)
    figure.supylabel("Block error rate", size="medium")
    axes.legend()
    figure.savefig("sionna_link_level.png", dpi=130)


if __name__ == "__main__":
    main(1, range(0, 30, 20)) if "--quick" in sys.argv else main()
