"""Redraw the figure of a sweep, and write its LaTeX table."""

from jsonargparse import ArgumentParser, Namespace

_STYLE_FLAGS = {
    "title": r"of the figure and the table; in any text, maths goes between \( and \)",
    "xlabel": "the x axis's label",
    "ylabel": "the y axis's label",
    "xscale": "linear or log",
    "yscale": "linear or log",
    "size": "in inches: a width such as 3.5, or a width and a height such as 3.5x2.6",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", help="the sweep's folder")
    parser.add_argument(
        "--figure",
        help="rate, convergence, net_rate, regime_map, time, user_rates or map; else the config's",
    )
    parser.add_argument(
        "--metrics",
        help="any of sum_rate,worst_rate,fifth_percentile,jain_index,total_power,efficiency,"
        "feasible; else the config's",
    )
    for name, meaning in _STYLE_FLAGS.items():
        parser.add_argument(f"--{name}", help=meaning)
    parser.add_argument(
        "--label",
        nargs=2,
        action="append",
        metavar=("SOLVER", "TEXT"),
        help="show a solver under another name; may be repeated",
    )


def run(arguments: Namespace) -> None:
    from torchia.experiments import plot

    metrics = None if arguments.metrics is None else arguments.metrics.split(",")
    style = {name: arguments[name] for name in _STYLE_FLAGS}
    labels = dict(arguments.label or ())
    print(plot(arguments.run, arguments.figure, metrics, labels=labels, **style))
