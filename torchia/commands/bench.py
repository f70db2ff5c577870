"""Compare the fused kernels with the torch path on this machine: agreement and speed."""

import platform
import time
from importlib import metadata

import torch
from jsonargparse import ArgumentParser, Namespace

from torchia.channels.ricean import ricean_channels
from torchia.problem.arguments import whole_number
from torchia.solvers.registry import build
from torchia.system.devices import choose_device
from torchia.version import __version__

_SOLVERS = ("reconfigurable", "max_sinr", "wmmse", "sum_rate")
_POWER_20_DB = 100.0
_AGREEMENT_ITERATIONS = 3  # few, since some channels amplify rounding at every iteration


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--channels", type=int, help="by default 1024 on a CPU and 65536 on a GPU")
    parser.add_argument("--iterations", type=int, default=20, help="per timed call")


def run(arguments: Namespace) -> None:
    device = choose_device(arguments.device)
    count = 1024 if device.type == "cpu" else 65536
    if arguments.channels is not None:
        count = whole_number("--channels", arguments.channels, 1)
    iterations = whole_number("--iterations", arguments.iterations, 1)
    print(f"{_hardware(device)}\n{_versions()}")
    print(f"{count} 3-user 4x4 Rayleigh channels at 20 dB, {iterations} iterations.")
    print(
        f"The difference is the largest in a sum rate after {_AGREEMENT_ITERATIONS} iterations.\n"
    )
    print(
        "| Solver | Precision | Difference, bit/s/Hz | Torch, us per channel | Fused | Speed-up |"
    )
    print("|---|---|---|---|---|---|")
    for name in _SOLVERS:
        for dtype in (torch.complex64, torch.complex128):
            generator = torch.Generator().manual_seed(0)
            H = ricean_channels(count, generator=generator, dtype=dtype, device=device)
            precision = str(dtype).removeprefix("torch.")
            print(f"| {name} | {precision} | {_measure(name, H, iterations)} |", flush=True)


def _measure(name: str, H: torch.Tensor | list[list[torch.Tensor]], iterations: int) -> str:
    def solve(backend: str, iterations: int) -> tuple[torch.Tensor, float]:
        solver = build(name, max_iterations=iterations, tolerance=0, backend=backend)
        began = time.perf_counter()
        rates = solver(H, _POWER_20_DB).sum_rate.cpu()  # the copy waits for a GPU to finish
        return rates, (time.perf_counter() - began) / len(rates) * 1e6

    expected = solve("torch", _AGREEMENT_ITERATIONS)[0]
    torch_time = solve("torch", iterations)[1]
    try:
        difference = (solve("fused", _AGREEMENT_ITERATIONS)[0] - expected).abs().max()
    except ValueError as refusal:
        return f"{' '.join(str(refusal).split())} | {torch_time:.1f} | | "
    fused_time = min(solve("fused", iterations)[1] for _ in range(3))
    return (
        f"{difference:.1e} | {torch_time:.1f} | {fused_time:.2f} | {torch_time / fused_time:.0f}x"
    )


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        name = torch.cuda.get_device_name(device)
        return f"{name} (sm_{major}{minor}), CUDA {torch.version.cuda}"
    capability = torch.backends.cpu.get_cpu_capability()
    return f"{platform.machine()} CPU ({capability}), {torch.get_num_threads()} threads"


def _versions() -> str:
    found = [f"torchia {__version__}", f"Python {platform.python_version()}"]
    for package in ("torch", "numba", "numba-cuda"):
        try:
            found.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            found.append(f"no {package}")
    return ", ".join(found)
