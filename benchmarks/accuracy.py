"""How far rounding moves the results, on 1000 3-user 4x4 Rayleigh channels."""

import torch

import torchia

H = torchia.ricean_channels(1000, generator=torch.Generator().manual_seed(0))
wide = H.to(torch.complex128)
solver = torchia.ReconfigurablePrecoder()

print("| SNR, dB | Worst complex64 error | Moved by a 1e-13 change | Mean, complex64 / 128 |")
print("|---|---|---|---|")
for snr_db in (0, 20, 40, 50, 60, 80):
    power = 10 ** (snr_db / 10)
    single, double, nudged = (solver(x, power) for x in (H, wide, wide * (1 + 1e-13)))
    error = (single.sum_rate - torchia.sum_rate(wide, single.beamformers)).abs().max()
    moved = ((double.sum_rate - nudged.sum_rate).abs() > 0.01).double().mean()
    means = f"{single.sum_rate.mean():.2f} / {double.sum_rate.mean():.2f}"
    print(f"| {snr_db} | {error:.0e} | {moved:.0%} | {means} |")
