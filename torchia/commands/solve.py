"""Design precoders for the channels in a file."""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor, nn
from tqdm import tqdm

from torchia.air.overhead import Overhead
from torchia.channels.drop import MAX_DB
from torchia.commands.demands import (
    add_demand_options,
    consumption_of,
    demand_keywords,
    power_report,
)
from torchia.commands.options import (
    add_file_options,
    add_option,
    channel_file,
    parse_numbers,
    serving_of,
)
from torchia.io.channels import ChannelFile
from torchia.io.checkpoints import load_solver
from torchia.io.error_variances import ErrorVariances
from torchia.io.solutions import checked_destination, save_solution
from torchia.metrics import fifth_percentile, jain_index, worst_rate
from torchia.problem.arguments import real_number, whole_number
from torchia.problem.blocks import Blocks
from torchia.problem.link_budget import decibels, warn_of_absurd_snr
from torchia.problem.parsing import without_clusters
from torchia.solution import Solution
from torchia.solvers.constrained import ConstrainedSolver
from torchia.solvers.over_the_air import (
    SETTINGS,
    OverTheAirPrecoder,
    default_options,
    over_the_air,
)
from torchia.solvers.own_module import OwnModule, as_solver
from torchia.solvers.registry import ALL_NAMES, SOLVERS, build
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
_REPORTED = (
    "sum_rate",
    "rates",
    "streams",
    "iterations",
    "converged",
    "objective",
    "feasible",
    "powers",
)


def add_arguments(parser: ArgumentParser) -> None:
    add_file_options(parser)
    add_option(parser, "snr-db", type=float, help="each power budget over the noise power")
    add_option(parser, "power-dbm", type=float, help="each budget, in place of --snr-db")
    add_option(parser, "noise-dbm", type=float, help="the noise that goes with --power-dbm")
    add_option(parser, "per-antenna", action="store_true", help="each antenna has that budget")
    add_option(parser, "weights", help="the weights of the users' rates, such as 1,2,1")
    add_option(parser, "uplink", action="store_true", help="users transmit; --serving receives")
    add_demand_options(parser)
    add_option(
        parser,
        "error-variance",
        help="the channels are estimates, and each entry's error has this variance: a number, or "
        "a variable of the file with one for each link",
    )
    add_option(parser, "error-layout", help='the axes of that variable; by default "rx tx"')
    add_option(
        parser,
        "subcarriers-per-block",
        type=int,
        help="so many subcarriers share their precoders; the layout must name an axis freq",
    )
    add_option(parser, "output", help="save the solution to this .npz or .mat file")
    add_option(
        parser,
        "solver",
        help=f"one of {', '.join(ALL_NAMES)}, or the import path of your own class; by default "
        "reconfigurable, or sum_rate if that cannot take the other options",
    )
    add_option(
        parser, "checkpoint", help="a network from torchia fit; --solver names a class of yours"
    )
    add_option(parser, "solver-options", type=dict, help='for your class, such as "{width: 64}"')
    add_option(parser, "max-iterations", type=int, help="per channel; by default 1000")
    add_option(parser, "tolerance", type=float, help="the change per iteration to stop at")
    add_option(parser, "streams", help="at most so many a user, such as 2 or 1,2,1")
    add_option(parser, "starts", type=int, help="how many starting points sum_rate tries")
    add_option(parser, "myopic", action="store_true", help="ignore interference: Algorithm 2")
    add_option(parser, "orthonormalize", action="store_true", help="for reconfigurable")
    add_option(parser, "regularized", action="store_true", help="for zero_forcing")
    add_option(parser, "waterfilling", action="store_true", help="for zero_forcing, maximum_ratio")
    add_option(parser, "over-the-air", action="store_true", help="nodes know only their pilots")
    add_option(parser, "pilots", type=int, help="over the air: symbols a sounding; by default 16")
    add_option(parser, "rounds", type=int, help="over the air: by default 30")
    add_option(parser, "reverse-power", type=float, help="over the air: reverse over forward SNR")
    add_option(parser, "reciprocity-error", type=float, help="over the air: of each antenna's gain")
    add_option(parser, "time-correlation", type=float, help="over the air: from round to round")
    add_option(parser, "coherence-time", type=float, help="over the air: symbols, for the net rate")
    add_option(parser, "init", choices=["svd", "random"], default="svd", help="starting point")
    add_option(parser, "seed", type=int, default=0, help="the seed of random starts and of pilots")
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
    problem |= demand_keywords(arguments, power)
    # On an uplink, `serving` asks nothing of a solver.
    asked = {name: x for name, x in problem.items() if not (name == "serving" and arguments.uplink)}
    is_general = any(value is not None for value in asked.values())
    problem |= {"uplink": True} if arguments.uplink else {}
    if (block_size := arguments.subcarriers_per_block) is not None:
        problem["subcarriers_per_block"] = whole_number("--subcarriers-per-block", block_size, 1)
        file.keep_subcarriers_together("--subcarriers-per-block")
    errors = _error_variances(arguments, file)
    has_link_model = bool(errors or block_size)
    default = "sum_rate" if is_general or has_link_model or arguments.uplink else "reconfigurable"
    default = "energy_efficiency" if consumption_of(arguments) else default
    air = _air_settings(arguments)
    default = default if air is None else "wmmse" if is_general else "reconfigurable"
    precoder = _precoder(arguments, default, air)
    # Its circuit power and its objective are in the caller's units, which `as_solver` would change.
    keeps_units = isinstance(precoder, ConstrainedSolver)
    solver: Any = (precoder if keeps_units else as_solver(precoder)).to(device).eval()
    if isinstance(precoder, OverTheAirPrecoder) and has_link_model:
        raise ValueError(
            "over the air, nodes estimate flat channels themselves, so --error-variance and "
            "--subcarriers-per-block must be unset"
        )
    if has_link_model and not (isinstance(solver, OwnModule) or solver.takes_link_models):
        capable = ", ".join(name for name, kind in SOLVERS.items() if kind.takes_link_models)
        raise ValueError(
            f"{'--error-variance' if errors else '--subcarriers-per-block'} needs --solver "
            f"{capable}, got {arguments.solver or arguments.checkpoint}"
        )
    if is_general and "min_rates" not in problem and not solver.takes_serving:
        capable = ", ".join(name for name, kind in SOLVERS.items() if kind.takes_serving)
        raise ValueError(
            f"shared transmitters, --weights and --per-antenna need --solver {capable}"
        )
    generator = torch.Generator().manual_seed(arguments.seed % 2**64)
    kept: dict[str, list[Tensor]] = defaultdict(list)
    with torch.no_grad(), tqdm(total=len(file), unit=" channels", delay=0.5, leave=False) as bar:
        for rows in file.chunks():
            # An uplink's receivers are no users, so any `serving` will do to hold its channels.
            serving = [0] * file.nodes[0] if arguments.uplink else problem["serving"]
            network = without_clusters(file.read(rows), serving)
            if rows.start == 0 and not arguments.uplink:
                warn_of_absurd_snr(network, serving, *[decibels(power / noise)] * 2)
            H = network.as_given(network.channels.to(device))
            problem |= {"error_variance": errors(rows)} if errors else {}
            found = solver(
                H, power, noise, arguments.init, generator, progress=bar.update, **problem
            )
            for name, values in vars(found).items():
                if values is not None and (output or name in _REPORTED):
                    kept[name].append(values.cpu())
    fields: dict[str, Any] = {name: torch.cat(kept.pop(name)) for name in list(kept)}
    (nr, nt), users = network.channels.shape[-2:], fields["rates"].shape[-1]
    print(f"channels    {len(file)} with {users} users and {nr}x{nt} links, {network.dtype}")
    if default == "sum_rate" and not (arguments.solver or arguments.checkpoint):
        reasons = {
            "least rates": "min_rates" in problem,
            "an uplink": arguments.uplink,
            "budgets per antenna": arguments.antenna_shares,
            "shared transmitters and weights": is_general,
        }
        reason = next(filter(reasons.get, reasons), "estimates and blocks")
        print(f"solver      {default}, the default for {reason}")
    streams, total_power = fields["streams"], fields["powers"].double().sum((-2, -1))
    if file.subcarriers:
        blocks = Blocks.of(block_size, network.channels)
        streams = blocks.repeated(streams, 1).double().mean(1)
        total_power = blocks.repeated(total_power, 1).mean(1)
        print(
            f"blocks      {blocks.number} of up to {blocks.size} subcarriers; rates and streams "
            f"are means over all {blocks.subcarriers}"
        )
    if errors:
        print("estimates   rates are lower bounds, with the error counted as noise")
    shown = fields | {"streams": streams}
    if keeps_units:  # its objective is no rate, and follows below
        del shown["objective"]
    report = _report(shown)
    print(report if arguments.weights is None else report.replace("sum rate    ", "weighted sum "))
    if "min_rates" in problem or consumption_of(arguments):
        print(power_report(fields, total_power, arguments))
    if isinstance(precoder, OverTheAirPrecoder):
        overhead = precoder.overhead(H, init=arguments.init, **problem)
        print(_overhead_report(overhead, fields["sum_rate"], arguments.coherence_time))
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
        if not abs(value) <= MAX_DB:
            raise ValueError(f"{name} must be between -{MAX_DB} and {MAX_DB}, got {value}")
    power_db = given["snr_db"] if "snr_db" in given else given["power_dbm"]
    return 10 ** (power_db / 10), 10 ** (given.get("noise_dbm", 0) / 10)


def _error_variances(arguments: Namespace, file: ChannelFile) -> Callable[[slice], Any] | None:
    """A function from some networks of the file to their `error_variance`."""
    text, layout = arguments.error_variance, arguments.error_layout
    try:
        number = None if text is None else float(text)
    except ValueError:
        try:
            return ErrorVariances(arguments.file, text, layout or "rx tx", file).read
        except ValueError as error:
            reason = re.sub(r"\. [^:]+? holds .*", "", str(error))  # advice on reading channels
            raise ValueError(
                "--error-variance must be a number, or a variable that fits --error-layout, "
                f"such as 'drop rx tx', got {text!r}: {reason}"
            ) from None
    if layout is not None:
        raise ValueError(f"--error-layout needs a variable as --error-variance, got {text}")
    if number is None:
        return None
    variance = real_number("--error-variance", number, 0)
    return lambda rows: variance


def _air_settings(arguments: Namespace) -> dict[str, Any] | None:
    """Those of an `OverTheAirPrecoder`, if any option asks for one."""
    settings = {name: arguments[name] for name in SETTINGS if arguments[name] is not None}
    if (time := arguments.coherence_time) is not None:
        real_number("--coherence-time", time, 1)
    return settings if settings or arguments.over_the_air or time else None


def _precoder(arguments: Namespace, default: str, air: dict[str, Any] | None) -> nn.Module:
    options = {name: arguments[name] for name in _SOLVER_OPTIONS}
    options["streams"] = parse_numbers("--streams", arguments.streams, int)
    options = {name: x for name, x in options.items() if x is not None and x is not False}
    options |= arguments.solver_options or {}
    if arguments.checkpoint is not None:
        precoder = load_solver(arguments.checkpoint, arguments.solver, options)
    else:
        name = arguments.solver or default
        if name == "energy_efficiency":
            if not (consumption := consumption_of(arguments)) or options.keys() & consumption:
                raise ValueError(
                    "energy_efficiency needs --circuit-power, and takes that and "
                    f"--amplifier-efficiency from no other option, got {options}"
                )
            options |= consumption
        precoder = build(name, **options if air is None else default_options(name, options))
    return precoder if air is None else over_the_air(precoder, air, "--over-the-air")


def _overhead_report(overhead: Overhead, sum_rates: Tensor, coherence_time: float | None) -> str:
    text = f"overhead    {overhead.symbols} pilot symbols, and {overhead.feedback} numbers fed back"
    if coherence_time is None:
        return text
    net = overhead.net_rate(sum_rates.double().mean(), coherence_time)
    return f"{text}\nnet rate    {net:.6f} bit/s/Hz over {coherence_time:g} symbols"


def _report(fields: dict[str, Tensor]) -> str:
    """Summarise the `_REPORTED` fields of a solution."""
    rates, iterations = fields["rates"], fields["iterations"]

    def per_user(values: Tensor, style: str) -> str:
        return "  ".join(format(mean, style) for mean in values.double().mean(0).tolist())

    def mean(values: Tensor) -> str:
        return f"{values.double().mean():.6f} bit/s/Hz" + " (mean)" * (len(rates) > 1)

    return "\n".join(
        [
            f"sum rate    {mean(fields['sum_rate'])}",
            *([f"objective   {mean(fields['objective'])}"] if "objective" in fields else []),
            f"user rates  {per_user(rates, '.4f')}",
            f"fairness    worst rate {worst_rate(rates).mean():.4f}, 5th percentile "
            f"{fifth_percentile(rates):.4f}, Jain's index {jain_index(rates).mean():.4f}",
            f"streams     {per_user(fields['streams'], '.3g')}",
            f"iterations  {iterations.double().mean():.4g} (most {iterations.max()})",
            f"converged   {fields['converged'].sum()} of {len(rates)}",
        ]
    )
