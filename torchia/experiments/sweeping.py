"""Run solvers over a grid of settings, in resumable pieces shared among processes."""

import math
import os
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy
from tqdm import tqdm

from torchia.configs import find_config, read_config
from torchia.devices import choose_device
from torchia.experiments import tables
from torchia.experiments.figures import plot
from torchia.experiments.run_folder import Piece, RunFolder
from torchia.experiments.sweep_channels import BLOCK
from torchia.experiments.sweep_config import SweepConfig, overridden
from torchia.experiments.sweep_worker import Worker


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
    worker = Worker(checked, fabric.device)

    plan: list[Piece] | OSError | ValueError = []
    if fabric.is_global_zero:
        try:
            count, file = worker.channels.count, worker.channels.file
            sources = [] if file is None else file.sources
            run = RunFolder.claim(output, checked, count, fabric.device.type, sources)
            plan = run.missing(math.ceil(checked.chunk_size / BLOCK) * BLOCK)
        except (OSError, ValueError) as error:  # every process must hear of it, or they would hang
            plan = error
    plan = fabric.broadcast(plan)
    if isinstance(plan, Exception):
        raise plan

    # Dealt in a fixed shuffle: in plain order, one process could get all of the slowest solver.
    order = torch.randperm(len(plan), generator=torch.Generator().manual_seed(0)).tolist()
    mine = [plan[i] for i in order[fabric.global_rank :: fabric.world_size]]
    run, total = RunFolder(output), sum(piece.stop - piece.start for piece in mine)
    quiet = not (fabric.is_global_zero and total)
    with tqdm(
        desc=str(output), total=total, unit=" solves", smoothing=0, disable=quiet, mininterval=0.5
    ) as bar:
        for piece in mine:
            run.write(piece, worker.solve(piece))
            bar.update(piece.stop - piece.start)
    fabric.barrier()
    if fabric.is_global_zero:
        run.rescan()
        rows = tables.summarize(run)
        tables.write_csv(run, "results.csv", rows)
        if checked.history:
            tables.write_csv(run, "history.csv", tables.mean_histories(run))
        tables.write_tensorboard(run, rows)
        plot(output, checked.figure)
    fabric.barrier()
    return output


def launched_fabric(device: str = "auto", devices: int | None = None) -> Fabric:
    """One process per task of `torchrun` or Slurm; otherwise `devices` of them, by default one."""
    chosen, environment = choose_device(device), os.environ
    per_node, nodes = devices or 1, 1
    if "TORCHELASTIC_RUN_ID" in environment:
        per_node = int(environment["LOCAL_WORLD_SIZE"])
        nodes = int(environment["WORLD_SIZE"]) // per_node
    elif int(environment.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        nodes = int(environment["SLURM_NNODES"])
        per_node = int(environment["SLURM_NTASKS"]) // nodes
    if chosen.type == "cuda" and per_node > torch.cuda.device_count():
        raise ValueError(
            f"devices must be at most {torch.cuda.device_count()} GPUs, got {per_node}"
        )
    # Processes meet only at the end, where a fast one may have long to wait. No tensors are sent.
    strategy = DDPStrategy(process_group_backend="gloo", timeout=timedelta(days=30))
    fabric = Fabric(
        accelerator=chosen.type,
        devices=per_node if chosen.index is None else [chosen.index],
        num_nodes=nodes,
        strategy=strategy if per_node * nodes > 1 else "auto",
    )
    if per_node * nodes > 1:
        fabric.launch()
    return fabric
