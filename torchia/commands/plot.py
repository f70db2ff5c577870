"""Redraw the figure of a sweep."""

from jsonargparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", help="the sweep's folder")
    parser.add_argument(
        "--figure", help="rate, convergence, regime_map, time, user_rates or map; else the config's"
    )
    parser.add_argument(
        "--metrics",
        help="any of sum_rate,worst_rate,fifth_percentile,jain_index; else the config's",
    )


def run(arguments: Namespace) -> None:
    from torchia.experiments import plot

    metrics = None if arguments.metrics is None else arguments.metrics.split(",")
    print(plot(arguments.run, arguments.figure, metrics))
