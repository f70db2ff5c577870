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
_POWER = 100.0
_AGREEMENT_ITERATIONS = 3  # few, since some channels amplify rounding at every iteration


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--channels", type=int, help="by default 1024 on a CPU and 65536 on a GPU")
    parser.add_argument("--iterations", type=int, default=20, help="per timed call")


def run(arguments: Namespace) -> None:
    device = choose_device(arguments.device)
    default = 1024 if device.type == "cpu" else 65536
    count = whole_number(
        "--channels", default if arguments.channels is None else arguments.channels, 1
    )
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
            print(
                f"| {name} | {str(dtype).removeprefix('torch.')} | {_row(name, H, iterations)} |",
                flush=True,
            )


def _row(name: str, H: torch.Tensor | list[list[torch.Tensor]], iterations: int) -> str:
    def solve(backend: str, iterations: int) -> tuple[torch.Tensor, float]:
        solver = build(name, max_iterations=iterations, tolerance=0, backend=backend)
        began = time.perf_counter()
        rates = solver(H, _POWER).sum_rate.cpu()  # the copy waits for a GPU to finish
        return rates, (time.perf_counter() - began) / len(rates) * 1e6

    expected = solve("torch", _AGREEMENT_ITERATIONS)[0]
    plain = solve("torch", iterations)[1]
    try:
        difference = (solve("fused", _AGREEMENT_ITERATIONS)[0] - expected).abs().max()
    except ValueError as refusal:
        return f"{' '.join(str(refusal).split())} | {plain:.1f} | | "
    fused = min(solve("fused", iterations)[1] for _ in range(3))
    return f"{difference:.1e} | {plain:.1f} | {fused:.2f} | {plain / fused:.0f}x"


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        return (
            f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}), CUDA {torch.version.cuda}"
        )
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
