"""Time per channel and iteration of both back ends, beside plain batched `torch.linalg`."""

import plain_torch
import torch
from fma_peak import peak_flops
from timing import best_times, machine

import torchia
from torchia import ReconfigurablePrecoder

POWER, ITERATIONS = 100.0, 100
SHAPES = [(3, 4, 4096), (3, 2, 4096), (3, 8, 512), (10, 4, 512)]  # users, antennas, channels


def needed_flops(streams: torch.Tensor, n: int) -> float:
    """A lower bound for one iteration on `n` x `n` links: live streams only, one Jacobi sweep."""
    d = streams.double()
    heard = d.sum(-1, keepdim=True)
    # Per filter: the products H V, the reflections, their right-hand sides, back substitution.
    one_filter = n * n * heard + n * (n - 1) * heard + 2 * n * d * d + n * (n - 1) * d / 2
    svd = n * n * d + n * (n - 1) * d / 2 + d * (d - 1) / 2 * 7 * n
    return 8 * (2 * one_filter + svd).sum().item()


def measure(users: int, n: int, count: int, dtype: torch.dtype) -> str:
    generator = torch.Generator().manual_seed(0)
    H = torchia.ricean_channels(count, users, n, n, generator=generator, dtype=dtype)
    fused = ReconfigurablePrecoder(ITERATIONS, 0, backend="fused")
    stopping = ReconfigurablePrecoder(backend="fused")
    streams, iterations = fused(H, POWER).streams, stopping(H, POWER).iterations.sum().item()
    seconds = best_times(
        {
            "plain": lambda: plain_torch.reconfigurable(H, POWER, ITERATIONS),
            "torch": lambda: ReconfigurablePrecoder(ITERATIONS, 0, backend="torch")(H, POWER),
            "fused": lambda: fused(H, POWER),
            "stopping": lambda: stopping(H, POWER),
        }
    )
    plain, ours, kernel = (seconds[k] / count / ITERATIONS for k in ("plain", "torch", "fused"))
    share = needed_flops(streams, n) / count / kernel / peak_flops(dtype)
    return (
        f"| {users} users, {n}x{n} | {str(dtype)[6:]} | {plain * 1e6:.1f} "
        f"| {ours * 1e6:.1f} ({plain / ours:.2f}x) | {kernel * 1e6:.3f} ({plain / kernel:.0f}x) "
        f"| {seconds['stopping'] / iterations * 1e6:.3f} | {share:.0%} |"
    )


if __name__ == "__main__":
    print(machine())
    print(f"FMA peak: {peak_flops(torch.complex64) / 1e9:.0f} GFLOP/s in single precision\n")
    print("| Network | Precision | Plain, µs | Torch path | Fused | With stopping | Of peak |")
    print("|---|---|---|---|---|---|---|")
    for shape in SHAPES:
        for precision in (torch.complex64, torch.complex128):
            print(measure(*shape, precision), flush=True)
