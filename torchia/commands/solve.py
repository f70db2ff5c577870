"""Design precoders for the channels in a file."""

from collections import defaultdict
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor, nn
from tqdm import tqdm

from torchia.commands.options import (
    add_file_options,
    add_option,
    channel_file,
    parse_numbers,
    serving_of,
)
from torchia.io.checkpoints import load_solver
from torchia.io.solutions import checked_destination, save_solution
from torchia.metrics import fifth_percentile, jain_index, worst_rate
from torchia.problem.link_budget import decibels, warn_of_absurd_snr
from torchia.problem.network import Network
from torchia.solution import Solution
from torchia.solvers.own_module import as_solver
from torchia.solvers.registry import NAMES, SOLVERS, build
from torchia.system.devices import choose_device

_SOLVER_OPTIONS = (
    "max_iterations",
    "tolerance",
    "backend",
    "starts",
    "myopic",
    "orthonormalize",
    "regularized",
    "waterfilling",
)
_REPORTED = ("sum_rate", "rates", "streams", "iterations", "converged", "objective")


def add_arguments(parser: ArgumentParser) -> None:
    add_file_options(parser)
    add_option(parser, "snr-db", type=float, help="each power budget over the noise power")
    add_option(parser, "power-dbm", type=float, help="each budget, in place of --snr-db")
    add_option(parser, "noise-dbm", type=float, help="the noise that goes with --power-dbm")
    add_option(parser, "per-antenna", action="store_true", help="each antenna has that budget")
    add_option(parser, "weights", help="the weights of the users' rates, such as 1,2,1")
    add_option(parser, "output", help="save the solution to this .npz or .mat file")
    add_option(
        parser,
        "solver",
        help=f"one of {', '.join(NAMES)}, or the import path of your own class; by default "
        "reconfigurable, or sum_rate with --serving, --weights or --per-antenna",
    )
    add_option(
        parser, "checkpoint", help="a network from torchia fit; --solver names a class of yours"
    )
    add_option(parser, "solver-options", type=dict, help='for your class, such as "{width: 64}"')
    add_option(parser, "max-iterations", type=int, help="per channel; by default 1000")
    add_option(parser, "tolerance", type=float, help="the change per iteration to stop at")
    add_option(parser, "streams", help="for max_sinr, min_leakage and mmse, such as 2 or 1,2,1")
    add_option(parser, "starts", type=int, help="how many starting points sum_rate tries")
    add_option(parser, "myopic", action="store_true", help="ignore interference: Algorithm 2")
    add_option(parser, "orthonormalize", action="store_true", help="for reconfigurable")
    add_option(parser, "regularized", action="store_true", help="for zero_forcing")
    add_option(parser, "waterfilling", action="store_true", help="for zero_forcing, maximum_ratio")
    add_option(parser, "init", choices=["svd", "random"], default="svd", help="starting point")
    add_option(parser, "seed", type=int, default=0, help="the seed of random starting points")
    add_option(parser, "device", default="auto", help="auto, cpu, cuda or cuda:N")
    add_option(parser, "backend", choices=["auto", "fused", "torch"], help="by default auto")


def run(arguments: Namespace) -> None:
    device = choose_device(arguments.device)
    power, noise = _power_and_noise(arguments)
    output = None if arguments.output is None else checked_destination(arguments.output)
    if output and output.exists() and output.samefile(arguments.file):
        raise ValueError(f"--output must differ from the channel file, got {arguments.output!r}")
    file = channel_file(arguments)
    problem = {
        "serving": serving_of(arguments, file),
        "weights": parse_numbers("--weights", arguments.weights, float),
    }
    problem |= {"per_antenna": True} if arguments.per_antenna else {}
    is_general = any(value is not None for value in problem.values())
    default = "sum_rate" if is_general else "reconfigurable"
    solver = _solver(arguments, default).to(device)
    if is_general and not solver.takes_serving:
        capable = ", ".join(name for name, kind in SOLVERS.items() if kind.takes_serving)
        raise ValueError(
            f"shared transmitters, --weights and --per-antenna need --solver {capable}"
        )
    generator = torch.Generator().manual_seed(arguments.seed % 2**64)
    kept: dict[str, list[Tensor]] = defaultdict(list)
    with torch.no_grad(), tqdm(total=len(file), unit=" channels", delay=0.5, leave=False) as bar:
        for rows in file.chunks():
            network = Network.without_clusters(file.read(rows), problem["serving"])
            if rows.start == 0:
                warn_of_absurd_snr(network, problem["serving"], *[decibels(power / noise)] * 2)
            H = network.as_given(network.channels.to(device))
            found = solver(
                H, power, noise, arguments.init, generator, progress=bar.update, **problem
            )
            for name, values in vars(found).items():
                if values is not None and (output or name in _REPORTED):
                    kept[name].append(values.cpu())
    fields: dict[str, Any] = {name: torch.cat(kept.pop(name)) for name in list(kept)}
    nr, nt = network.channels.shape[-2:]
    print(
        f"channels    {len(file)} with {network.users} users and {nr}x{nt} links, {network.dtype}"
    )
    if is_general and not (arguments.solver or arguments.checkpoint):
        print(f"solver      {default}, the default for shared transmitters and weights")
    report = _report(**{name: fields[name] for name in _REPORTED if name in fields})
    print(report if arguments.weights is None else report.replace("sum rate    ", "weighted sum "))
    if output:
        batched = {name: x.reshape((*file.batch_shape, *x.shape[1:])) for name, x in fields.items()}
        fields = {"history": None, **batched}
        save_solution(Solution(**fields), output)
        print(f"saved       {output}")


def _power_and_noise(arguments: Namespace) -> tuple[float, float]:
    """The linear power budget and noise power: in milliwatts, or with unit noise for an SNR."""
    given = {
        n: arguments[n] for n in ("snr_db", "power_dbm", "noise_dbm") if arguments[n] is not None
    }
    options = {f"--{name.replace('_', '-')}": value for name, value in given.items()}
    if list(given) not in (["snr_db"], ["power_dbm", "noise_dbm"]):
        raise ValueError(
            f"give --snr-db, or --power-dbm and --noise-dbm; got {', '.join(options) or 'none'}"
        )
    for name, value in options.items():
        if not -300 <= value <= 300:
            raise ValueError(f"{name} must be between -300 and 300, got {value}")
    power_db = given["snr_db"] if "snr_db" in given else given["power_dbm"]
    return 10 ** (power_db / 10), 10 ** (given.get("noise_dbm", 0) / 10)


def _solver(arguments: Namespace, default: str) -> nn.Module:
    options = {name: arguments[name] for name in _SOLVER_OPTIONS}
    options["streams"] = parse_numbers("--streams", arguments.streams, int)
    options = {name: x for name, x in options.items() if x is not None and x is not False}
    options |= arguments.solver_options or {}
    if arguments.checkpoint is not None:
        return load_solver(arguments.checkpoint, arguments.solver, options)
    return as_solver(build(arguments.solver or default, **options)).eval()


def _report(
    sum_rate: Tensor,
    rates: Tensor,
    streams: Tensor,
    iterations: Tensor,
    converged: Tensor,
    objective: Tensor | None = None,
) -> str:
    def per_user(values: Tensor, style: str) -> str:
        return "  ".join(format(mean, style) for mean in values.double().mean(0).tolist())

    def mean(values: Tensor) -> str:
        return f"{values.double().mean():.6f} bit/s/Hz" + " (mean)" * (len(rates) > 1)

    return "\n".join(
        [
            f"sum rate    {mean(sum_rate)}",
            *([] if objective is None else [f"objective   {mean(objective)}"]),
            f"user rates  {per_user(rates, '.4f')}",
            f"fairness    worst rate {worst_rate(rates).mean():.4f}, 5th percentile "
            f"{fifth_percentile(rates):.4f}, Jain's index {jain_index(rates).mean():.4f}",
            f"streams     {per_user(streams, '.3g')}",
            f"iterations  {iterations.double().mean():.4g} (most {iterations.max()})",
            f"converged   {converged.sum()} of {len(rates)}",
        ]
    )
