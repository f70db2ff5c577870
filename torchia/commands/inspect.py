"""Show what a channel file holds, and how strong its links are."""

import numpy as np
from jsonargparse import ArgumentParser, Namespace

from torchia.commands.options import add_file_options, add_option, channel_file, serving_of
from torchia.io.formats import open_variables
from torchia.io.listing import listing, suggestions
from torchia.io.stacking import stackable_fields
from torchia.io.variables import Cell, Variable
from torchia.problem.link_budget import decibels, mean_gains
from torchia.problem.parsing import without_clusters
from torchia.problem.serving import own_links


def add_arguments(parser: ArgumentParser) -> None:
    add_file_options(parser)
    add_option(parser, "all", action="store_true", help="list every entry, however many")


def run(arguments: Namespace) -> None:
    variables = open_variables(arguments.file, int(arguments.max_bytes))
    lines = listing(variables, arguments.all) or ["nothing"]
    print("\n".join(f"holds       {line}" for line in lines))
    try:
        file = channel_file(arguments)
    except ValueError:
        name = arguments.variable
        name = name if name in (None, *variables) else name.removeprefix("/")
        is_numeric = name is None or isinstance(variables.get(name), Variable | Cell)
        is_numeric = is_numeric or name in stackable_fields(variables)
        lines = suggestions(arguments.file, variables, name)
        if arguments.layout is not None or not (is_numeric and lines):
            raise
        print(f"The gains need {'--variable and ' * (len(variables) > 1)}--layout.")
        print("\n".join(lines))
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
        network = without_clusters(file.read(rows), serving)
        totals += np.multiply(mean_gains(network, serving), rows.stop - rows.start)
    print(
        f"antennas    receive {list(network.topology.rx_antennas)}, "
        f"transmit {list(network.tx_antennas)}"
    )
    direct, cross = totals / len(file)
    print(f"direct gain {decibels(direct):.1f} dB (mean per antenna pair)")
    has_cross = not own_links(serving, network.channels).all()
    print(f"cross gain  {decibels(cross):.1f} dB" if has_cross else "cross gain  none")
