"""Run solvers over a grid of settings, in resumable pieces shared among processes."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.fabric import Fabric
from tqdm import tqdm

from torchia.experiments.launch import launched_fabric
from torchia.experiments.sweeps import tables
from torchia.experiments.sweeps.config import SweepConfig, overridden
from torchia.experiments.sweeps.figures import plot
from torchia.experiments.sweeps.net_rates import net_rates
from torchia.experiments.sweeps.run_folder import Piece, RunFolder, shipped_weights
from torchia.experiments.sweeps.worker import Worker
from torchia.io.channels import ChannelFile
from torchia.io.configs import find_config, read_config
from torchia.io.drops import drop_numbers, networks_per_drop


def sweep(
    config: str | os.PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    fabric: Fabric | None = None,
) -> Path:
    """Run or resume a sweep, write its table and figure, and return its folder.

    Args:
        config: a YAML file, the name of one that ships with torchia, or the same as a dictionary.
        overrides: values by dotted key, such as `{"grid.snr_db": [0, 10], "output": "runs/a"}`.
        fabric: a launched `Fabric` whose processes share the work; by default `launched_fabric()`.
    """
    if isinstance(config, Mapping):
        raw, name = config, "sweep"
    else:
        path = find_config(os.fspath(config))
        raw, name = read_config(path), path.stem
    for key, value in (overrides or {}).items():
        raw = overridden(raw, key, value)
    checked = SweepConfig.of(raw)
    output = Path(checked.output or Path("runs", name))
    fabric = fabric or launched_fabric()
    _require_same_sweep(fabric, checked, output)
    worker = Worker(checked, fabric.device, shipped_weights(output))

    plan: list[Piece] | OSError | ValueError = []
    if fabric.is_global_zero:
        try:
            count, file = worker.channels.count, worker.channels.file
            _warn_of_few_drops(count, file)
            run = RunFolder.claim(output, checked, count, fabric.device.type, file)
            plan = run.missing(checked.piece_size)
        except (OSError, ValueError) as error:  # broadcast it, or the other processes would hang
            plan = error
    plan = fabric.broadcast(plan)
    if isinstance(plan, Exception):
        raise plan

    # Shuffle with a fixed seed, or one process could get every piece of the slowest solver.
    order = torch.randperm(len(plan), generator=torch.Generator().manual_seed(0), device="cpu")
    my_pieces = [plan[i] for i in order[fabric.global_rank :: fabric.world_size].tolist()]
    run, total = RunFolder(output), sum(piece.stop - piece.start for piece in my_pieces)
    quiet = not (fabric.is_global_zero and total)
    with tqdm(
        desc=str(output), total=total, unit=" solves", smoothing=0, disable=quiet, mininterval=0.5
    ) as bar:
        for piece in my_pieces:
            run.write(piece, worker.solve(piece))
            bar.update(piece.stop - piece.start)
    fabric.barrier()
    if fabric.is_global_zero:
        run.rescan()
        rows = tables.summarize(run)
        tables.write_csv(run, "results.csv", rows)
        if checked.history:
            tables.write_csv(run, "history.csv", tables.mean_histories(run))
        if checked.history and "symbols" in rows[0]:
            tables.write_csv(run, "net_rates.csv", net_rates(run))
        tables.write_tensorboard(run, rows)
        plot(output, checked.figure)
    fabric.barrier()
    return output


def _warn_of_few_drops(count: int, file: ChannelFile | None) -> None:
    """Warn if the first `count` networks cover one drop, or only some of the file's drops."""
    if file is None or (per_drop := networks_per_drop(file.batch_axes)) == 1:
        return
    drops = len(np.unique(drop_numbers(file.batch_axes, count)))
    if drops == 1 or drops < len(file) // per_drop:
        remark = "; a confidence interval needs at least 2" if drops == 1 else ""
        warnings.warn(
            f"the {count} channels of this sweep are only {drops} drop(s) of the file's "
            f"{len(file) // per_drop}, since each drop has {per_drop} over time and frequency"
            f"{remark}",
            stacklevel=3,
        )


def _require_same_sweep(fabric: Fabric, config: SweepConfig, output: Path) -> None:
    """Processes that were given different sweeps would fill one folder with a mixture."""
    if fabric.world_size > 1:
        asked: list[Any] = [None] * fabric.world_size
        torch.distributed.all_gather_object(asked, (config, output))
        if any(other != (config, output) for other in asked):
            raise ValueError(
                "the tasks of one launch share one sweep, but were given different ones; "
                "start each with its own srun --ntasks 1"
            )
