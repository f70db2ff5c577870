"""Command-line options that several commands share."""

import re
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchia.io.channels import ChannelFile
from torchia.io.configs import parse_yaml
from torchia.io.layouts import NAMED_LAYOUTS
from torchia.io.variables import MAX_BYTES
from torchia.problem.serving import EVERYONE, plain_serving, resolved


def add_option(parser: ArgumentParser, name: str, **settings: Any) -> None:
    """Add `--some-name`. Lightning's spelling, `--some_name`, works too."""
    parser.add_argument(*dict.fromkeys([f"--{name}", f"--{name.replace('-', '_')}"]), **settings)


def add_file_options(parser: ArgumentParser) -> None:
    named = ", ".join(NAMED_LAYOUTS)
    parser.add_argument("file", help="a .npy, .npz, .mat, .h5 or .pt file")
    add_option(parser, "layout", help=f'the axes, such as "(rx nr) (tx nt)", or {named}')
    add_option(parser, "axes", default="", help="sizes that split an axis, such as rx=3,tx=3")
    add_option(parser, "variable", help='which array; its parts, as Hr,Hi; or many, as "user{:}.H"')
    add_option(parser, "power-gains", action="store_true", help="the file holds |h|^2")
    add_option(parser, "max-bytes", type=float, default=MAX_BYTES, help="refuse a larger variable")
    add_option(
        parser,
        "serving",
        help="each receiver's transmitter, such as 0,0,1,1; for joint transmission all, or a "
        'row for each receiver, such as "[[1,1,0],[0,1,1]]"',
    )


def channel_file(arguments: Namespace) -> ChannelFile:
    sizes: dict[str, int] = {}
    for item in filter(str.strip, arguments.axes.split(",")):
        match = re.fullmatch(r"\s*(\w+)\s*=\s*([0-9]+)\s*", item)
        if not match or match[1] in sizes:
            raise ValueError(
                f"--axes must give each size once, as in rx=3,tx=3, got {arguments.axes!r}"
            )
        sizes[match[1]] = int(match[2])
    file = ChannelFile(
        arguments.file,
        arguments.layout,
        arguments.variable,
        sizes,
        arguments.power_gains,
        arguments.max_bytes,
    )
    if not len(file):
        raise ValueError(
            f"{arguments.file} holds no channels: its batch is {list(file.batch_shape)}"
        )
    return file


def parse_numbers(name: str, text: str | None, kind: type) -> Any:
    """`"1,2,3"` as a list, `"1"` as a number, and no text as `None`."""
    if text is None:
        return None
    try:
        values = [kind(item) for item in text.strip("[]").split(",")]
    except ValueError:
        raise ValueError(f"{name} must be numbers with commas between, got {text!r}") from None
    return values if len(values) > 1 else values[0]


def serving_of(arguments: Namespace, file: ChannelFile) -> Any:
    """Parse `--serving`. Without it, a single transmitter serves all users."""
    (rx, tx), text = file.nodes, arguments.serving
    if text is not None and (text == EVERYONE or text.count("[") > 1):
        return resolved(plain_serving(parse_yaml(text, "--serving")), rx, tx)
    given = parse_numbers("--serving", text, int)
    if given is None and not arguments.get("uplink"):
        return [0] * rx if tx == 1 < rx else None
    return given if isinstance(given, list | None) else [given]
