"""How close `backward_steps` comes to the unrolled gradient of the sum rate by the channels."""

import warnings

import torch

import torchia

warnings.filterwarnings("ignore", "the unrolled gradient explodes")
generator = torch.Generator().manual_seed(0)
H = torchia.ricean_channels(100, generator=generator, dtype=torch.complex128)


def gradient(power: float, **options: int) -> torch.Tensor:
    leaf = H.clone().requires_grad_()
    torchia.ReconfigurablePrecoder(**options)(leaf, power).sum_rate.sum().backward()
    return torch.view_as_real(leaf.grad).flatten(1)


def was_cut(unrolled: torch.Tensor, power: float, orthonormalize: bool) -> torch.Tensor:
    """Where the solver gave the gradient with its beamformers held fixed instead."""
    leaf = H.clone().requires_grad_()
    solver = torchia.ReconfigurablePrecoder(orthonormalize=orthonormalize)
    torchia.sum_rate(leaf, solver(leaf, power).beamformers.detach()).sum().backward()
    return (torch.view_as_real(leaf.grad).flatten(1) - unrolled).norm(dim=1) < 1e-9


STEPS = (1, 5, 20, 100)
print("| SNR | orthonormalize | Exploded |", " | ".join(f"n = {n}" for n in STEPS), "|")
print("|---" * (3 + len(STEPS)) + "|")
for snr_db, orthonormalize in [
    (0, False),
    (0, True),
    (10, False),
    (10, True),
    (20, False),
    (20, True),
]:
    power = 10 ** (snr_db / 10)
    unrolled = gradient(power, orthonormalize=orthonormalize)
    truncated = [gradient(power, orthonormalize=orthonormalize, backward_steps=n) for n in STEPS]
    tame = unrolled.norm(dim=1) < 100 * truncated[0].norm(dim=1)
    tame &= ~was_cut(unrolled, power, orthonormalize)
    errors = [((g - unrolled).norm(dim=1) / unrolled.norm(dim=1))[tame].median() for g in truncated]
    cells = " | ".join(f"{error:.3f}" for error in errors)
    print(
        f"| {snr_db} dB | {orthonormalize} | {1 - tame.double().mean():.0%} | {cells} |", flush=True
    )
