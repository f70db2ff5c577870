"""Show what a channel file holds, and how strong its links are."""

import numpy as np
from jsonargparse import ArgumentParser, Namespace

from torchia.commands.options import add_file_options, channel_file, serving_of
from torchia.io.choosing import example_command, listing
from torchia.io.formats import open_variables
from torchia.link_budget import decibels, mean_gains
from torchia.network import Network


def add_arguments(parser: ArgumentParser) -> None:
    add_file_options(parser)


def run(arguments: Namespace) -> None:
    variables = open_variables(arguments.file, int(arguments.max_bytes))
    print("\n".join(f"holds       {line}" for line in listing(variables) or ["no numeric arrays"]))
    try:
        file = channel_file(arguments)
    except ValueError:
        if (
            arguments.layout is not None
            or arguments.variable not in (None, *variables)
            or not variables
        ):
            raise
        print(f"The gains need {'--variable and ' * (len(variables) > 1)}--layout.")
        print(example_command(arguments.file, variables, arguments.variable))
        return
    (rx, tx), serving = file.nodes, serving_of(arguments, file)
    print(
        f"read        {file.name} as '{file.layout}': "
        f"batch {list(file.batch_shape)}, {rx} receivers, {tx} transmitters"
    )
    if rx != tx and serving is None:
        print("The gains need --serving, which says whose links are the direct ones.")
        return
    totals = np.zeros(2)
    for rows in file.chunks():
        network = Network.of(file.read(rows), serving=serving)
        totals += np.multiply(mean_gains(network), rows.stop - rows.start)
    print(
        f"antennas    receive {list(network.topology.rx_antennas)}, "
        f"transmit {list(network.tx_antennas)}"
    )
    print(f"direct gain {decibels(totals[0] / len(file)):.1f} dB (mean per antenna pair)")
    print(f"cross gain  {decibels(totals[1] / len(file)):.1f} dB" if tx > 1 else "cross gain  none")
