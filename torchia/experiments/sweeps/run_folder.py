"""A sweep's folder: `run.yaml`, and the per-channel results in atomically written pieces."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchia.experiments.sweeps.config import (
    DEMAND_KEYS,
    DRAWING_KEYS,
    POWER_METRICS,
    TOLD_KEYS,
    SweepConfig,
)
from torchia.io.channels import ChannelFile
from torchia.io.configs import dump_yaml, read_config
from torchia.io.drops import drop_numbers, is_within_a_drop
from torchia.io.layouts import NAMED_LAYOUTS
from torchia.io.variables import require_format_version
from torchia.problem.arguments import one_of
from torchia.solvers.unfolded import DEFAULT_WEIGHTS
from torchia.system.atomic import atomic_write
from torchia.version import __version__

# Version 4 adds pilots, subcarriers and `TOLD_KEYS`, 5 `over_the_air`, and 6 `DEMAND_KEYS` and
# `grid.min_rate`. A run without any of them is written as 3.
FORMAT_VERSION = 6
_MANIFEST = "run.yaml"
PER_CHANNEL = ("sum_rate", "rates", "streams", "iterations", "converged", "seconds", "objective")
OVERHEAD = ("opening_symbols", "symbols", "feedback")  # per channel too, for `Overhead`
_OPTIONAL = ("objective", *OVERHEAD, *POWER_METRICS)
_AIR_KEYS = ("coherence_times", "symbols_per_number")


class Piece(NamedTuple):
    """A unit of work: channels `start` to `stop` of one grid point and one solver, by index."""

    point: int
    solver: int
    start: int
    stop: int

    @property
    def name(self) -> str:
        return "-".join(map(str, self)) + ".npz"


class RunFolder:
    """An existing run. `RunFolder.claim` makes one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not (self.path / _MANIFEST).is_file():
            raise FileNotFoundError(f"{self.path} is not a run folder: it has no {_MANIFEST}")
        self.manifest = read_config(self.path / _MANIFEST)
        require_format_version(self.path, self.manifest.get("format_version"), FORMAT_VERSION)
        beside = {
            name: self.manifest[name] for name in ("plot", *_AIR_KEYS) if name in self.manifest
        }
        config = SweepConfig.of(self.manifest["config"] | beside)
        self.config = dataclasses.replace(config, noise_dbm=self.manifest.get("noise_dbm"))
        self.count: int = self.manifest["count"]
        self.rescan()

    @classmethod
    def claim(
        cls, path: Path, config: SweepConfig, count: int, device: str, source: ChannelFile | None
    ) -> "RunFolder":
        """Start a run at `path`, or resume the one there if its config and inputs are the same."""
        unset = [
            name for name in DEMAND_KEYS if getattr(config, name) == getattr(SweepConfig, name)
        ]
        left_out = ("noise_dbm", "plot", *_AIR_KEYS, *unset)
        stored = {name: x for name, x in vars(config).items() if name not in left_out}
        versions = {name: version(name) for name in ("torch", "numba", "numpy")}
        is_told = any(key in entry for entry in config.solvers.values() for key in TOLD_KEYS)
        is_new = is_told or config.has_pilots or config.may_have_subcarriers
        is_newest = config.has_demands or config.is_uplink or config.antenna_shares is not None
        manifest: dict[str, Any] = {
            "format_version": 6
            if is_newest
            else 5
            if config.is_over_the_air
            else 4
            if is_new
            else 3,
            "versions": {"torchia": __version__, **versions, "python": platform.python_version()},
            "device": device,
            "pretrained": DEFAULT_WEIGHTS,
            "inputs": _input_hashes(config, [] if source is None else source.sources),
            "count": count,
            "batch_axes": None if source is None else source.batch_axes,
            "noise_dbm": config.noise_dbm,
            "plot": config.plot,  # not under `config`, where other releases refuse unknown keys
            **{name: getattr(config, name) for name in _AIR_KEYS},
            "config": stored | {"output": None},
        }
        path.mkdir(parents=True, exist_ok=True)
        if not (path / _MANIFEST).exists():
            if any(not entry.name.startswith(".") for entry in path.iterdir()):
                raise FileExistsError(f"output must be an empty folder or a run, but {path} is not")
            with (
                contextlib.suppress(FileExistsError),
                atomic_write(path / _MANIFEST, False) as file,
            ):
                file.write(dump_yaml(manifest).encode())
        run = cls(path)
        changed = run.config.differences(config)
        if not changed and run.manifest["inputs"] != manifest["inputs"]:
            changed = ["the content of its input files"]
        if changed:
            raise FileExistsError(
                f"{path} holds a run that differs in {', '.join(changed)}; choose another output"
            )
        then, now = ({k: m[k] for k in ("versions", "device")} for m in (run.manifest, manifest))
        if then != now and run.missing(count):
            warnings.warn(f"{path} began with {then}, and goes on with {now}", stacklevel=2)
        drawing = {"figure": config.figure, "metrics": config.metrics}
        if any(
            getattr(run.config, name) != getattr(config, name) for name in (*DRAWING_KEYS, "plot")
        ):
            # Later calls of `plot` follow the latest config.
            updated = {"plot": config.plot, "config": run.manifest["config"] | drawing}
            updated |= {name: getattr(config, name) for name in _AIR_KEYS}
            with atomic_write(path / _MANIFEST) as file:
                file.write(dump_yaml(run.manifest | updated).encode())
            run = cls(path)
        (path / "pieces").mkdir(exist_ok=True)
        return run

    @functools.cached_property
    def drops(self) -> np.ndarray | None:
        """Each channel's drop `[count]`, or `None` if that is not known."""
        channels, axes = self.config.channels or {}, self.manifest.get("batch_axes")
        layout = NAMED_LAYOUTS.get(channels.get("layout", ""), channels.get("layout")) or ""
        if axes is None and any(map(is_within_a_drop, re.findall(r"\w+", layout))):
            try:  # format versions 1 and 2 do not store the batch axes
                axes = ChannelFile(**channels).batch_axes
            except (OSError, ValueError) as error:
                warnings.warn(
                    f"{self.path} gets no confidence intervals, since it takes its channel file to "
                    f"tell its drops apart: {error}",
                    stacklevel=2,
                )
                return None
        return drop_numbers(axes or {"drop": self.count}, self.count)

    def rescan(self) -> None:
        self._pieces: dict[tuple[int, int], list[Piece]] = defaultdict(list)
        for file in self.path.glob("pieces/[0-9]*-*-*-*.npz"):
            piece = Piece(*map(int, file.stem.split("-")))
            self._pieces[piece.point, piece.solver].append(piece)

    def missing(self, chunk_size: int) -> list[Piece]:
        """The pieces still to compute. Those on disk may be of another `chunk_size`."""
        todo = []
        for point, solver in np.ndindex(len(self.config.points), len(self.config.solvers)):
            covered, end = 0, Piece(point, solver, self.count, self.count)
            for piece in [*sorted(self._pieces[point, solver]), end]:
                for start in range(covered, piece.start, chunk_size):
                    todo.append(Piece(point, solver, start, min(start + chunk_size, piece.start)))
                covered = max(covered, piece.stop)
        return todo

    def write(self, piece: Piece, results: dict[str, Any]) -> None:
        with atomic_write(self.path / "pieces" / piece.name) as file:
            np.savez(file, **{name: values.numpy() for name, values in results.items()})

    def read(self, point: int, solver: int, name: str) -> Iterator[np.ndarray]:
        """Yield the result `name` piece by piece; nothing if this solver has no such result."""
        covered = 0
        for piece in sorted(self._pieces[point, solver]):
            if piece.start <= covered < piece.stop:
                path = self.path / "pieces" / piece.name
                try:
                    with path.open("rb") as file, np.load(file) as stored:
                        if name in _OPTIONAL and name not in stored:
                            return
                        values = stored[name][covered - piece.start :]
                except (ValueError, EOFError, zipfile.BadZipFile) as error:
                    raise ValueError(f"{path} is damaged; delete it and sweep again") from error
                yield values
                covered = piece.stop
        if covered < self.count:
            raise ValueError(f"{self.path} is unfinished; run the same sweep again to resume it")

    def results(self, point: int, solver: int) -> dict[str, np.ndarray]:
        """The results that it has for every channel, each `[count, ...]`."""
        found = {name: [*self.read(point, solver, name)] for name in (*PER_CHANNEL, *_OPTIONAL[1:])}
        # A run that an older release began lacks some of them in its first pieces, or its last.
        whole = {name: x for name, x in found.items() if sum(map(len, x)) == self.count}
        return {name: np.concatenate(parts) for name, parts in whole.items()}


def shipped_weights(run: Path) -> str:
    """The weights that `pretrained=True` meant when the run began, for resuming with the same."""
    manifest = run / _MANIFEST
    if not manifest.is_file():
        return DEFAULT_WEIGHTS
    return read_config(manifest).get("pretrained", "rayleigh")  # older formats lack the key


def load_results(run: str | os.PathLike[str], solver: str, **point: Any) -> dict[str, np.ndarray]:
    """One solver's per-channel results at one grid point of a run, each `[channels, ...]`.

    Args:
        solver: its label in the config.
        point: the values of the grid's axes that have several, such as `snr_db=20`.

    Returns:
        `sum_rate`, `rates`, `streams`, `iterations`, `converged` and `seconds`; and for a solver
        with a fairness objective, that `objective` on the estimated channels. Over the air, also
        the `symbols`, `opening_symbols` and `feedback` of an `Overhead`. Then the `total_power`,
        and where the config allows for them, the `efficiency` and whether it is `feasible`.
    """
    folder = RunFolder(run)
    labels, grid = list(folder.config.solvers), folder.config.grid
    points = map(folder.config.with_power, folder.config.points)
    matches = [i for i, p in enumerate(points) if point.items() <= p.items()]
    if len(matches) != 1:
        raise ValueError(f"the point must be exactly one of the grid {grid}, got {point}")
    return folder.results(matches[0], labels.index(one_of("solver", solver, labels)))


def _input_hashes(config: SweepConfig, sources: Sequence[Path]) -> list[str]:
    files = [entry.get("checkpoint") for entry in config.solvers.values()]
    hashes = []
    for name in filter(None, [(config.channels or {}).get("file"), *files, *sources]):
        digest = hashlib.sha256()
        with open(name, "rb") as file:
            while block := file.read(2**20):
                digest.update(block)
        hashes.append(digest.hexdigest())
    return hashes
