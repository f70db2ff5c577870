"""Design precoders for the channels in a file."""

import torch
from jsonargparse import ArgumentParser, Namespace
from tqdm import tqdm

from torchia.commands.options import add_option, axis_sizes, linear
from torchia.devices import choose_device
from torchia.io.channels import load_channels
from torchia.io.solutions import checked_destination, save_solution
from torchia.solution import Solution
from torchia.solvers.reconfigurable import ReconfigurablePrecoder


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", help="a .npy, .npz or .mat file")
    add_option(parser, "layout", help="the file's axes, such as '(rx nr) (tx nt)'")
    add_option(parser, "axes", default="", help="sizes that split an axis, such as rx=3,tx=3")
    add_option(parser, "variable", help="which array, if the file holds several")
    add_option(parser, "snr-db", type=float, required=True, help="each budget over the noise")
    add_option(parser, "output", help="save the solution to this .npz file")
    add_option(parser, "max-iterations", type=int, default=1000, help="per channel")
    add_option(parser, "tolerance", type=float, default=1e-4, help="on the sum rate's change")
    add_option(parser, "myopic", action="store_true", help="run the paper's Algorithm 2")
    add_option(parser, "orthonormalize", action="store_true", help="orthonormalise G")
    add_option(parser, "init", choices=["svd", "random"], default="svd", help="the start")
    add_option(parser, "seed", type=int, default=0, help="of the random start")
    add_option(parser, "device", default="auto", help="auto, cpu, cuda or cuda:N")
    add_option(parser, "backend", choices=["auto", "fused", "torch"], default="auto", help="path")


def run(arguments: Namespace) -> None:
    device = choose_device(arguments.device)
    power = linear("--snr-db", arguments.snr_db)
    solver = ReconfigurablePrecoder(
        arguments.max_iterations,
        arguments.tolerance,
        backend=arguments.backend,
        myopic=arguments.myopic,
        orthonormalize=arguments.orthonormalize,
    )
    output = None if arguments.output is None else checked_destination(arguments.output)
    if output and output.exists() and output.samefile(arguments.file):
        raise ValueError(f"--output must differ from the channel file, got {arguments.output!r}")
    H = load_channels(
        arguments.file, arguments.layout, arguments.variable, **axis_sizes(arguments.axes)
    )
    count = H.shape[:-4].numel()
    if not count:
        raise ValueError(f"{arguments.file} holds no channels: its shape is {list(H.shape)}")
    generator = torch.Generator().manual_seed(arguments.seed)
    with tqdm(total=count, unit=" channels", delay=0.5, leave=False) as bar:
        solution = solver(
            H.to(device), power, init=arguments.init, generator=generator, progress=bar.update
        )
    *_, users, _, nr, nt = H.shape
    print(f"channels    {count} with {users} users and {nr}x{nt} links, {H.dtype}")
    print(report(solution))
    if output:
        save_solution(solution, output)
        print(f"saved       {output}")


def report(solution: Solution) -> str:
    def mean_per_user(values: torch.Tensor, style: str) -> str:
        means = values.reshape(-1, values.shape[-1]).double().mean(0)
        return "  ".join(format(mean, style) for mean in means.tolist())

    count, iterations = solution.sum_rate.numel(), solution.iterations
    return "\n".join(
        [
            f"sum rate    {solution.sum_rate.double().mean():.6f} bit/s/Hz"
            + (" (mean)" if count > 1 else ""),
            f"user rates  {mean_per_user(solution.rates, '.4f')}",
            f"streams     {mean_per_user(solution.streams, '.3g')}",
            f"iterations  {iterations.double().mean():.4g} (most {iterations.max()})",
            f"converged   {solution.converged.sum()} of {count}",
        ]
    )
