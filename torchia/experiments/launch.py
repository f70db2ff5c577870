"""Set up the processes of a run: those that `torchrun` or `srun` started, or new ones.

Lightning guesses this from Slurm's job name and task count, which describe the allocation and not
the running processes. So under Slurm we always pass it an explicit cluster environment.
"""

import os
import warnings
from datetime import timedelta
from typing import Any

import psutil
import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.strategies import DDPStrategy

from torchia.problem.arguments import whole_number
from torchia.system.devices import choose_device
from torchia.system.memory import require_memory

_PROCESS_BYTES = 2 * 10**8  # the memory of a process that has imported torch and Lightning
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers a batch script or `salloc`'s shell from here


def launched_fabric(device: str = "auto", devices: int | None = None) -> Fabric:
    """One process per task of `torchrun` or `srun`; otherwise `devices` of them, by default one."""
    options = launch_options(device, devices)
    processes = options["num_nodes"] * (1 if isinstance(n := options["devices"], list) else n)
    # Processes meet only at the end, where a fast one may have long to wait. No tensors are sent.
    strategy = DDPStrategy(process_group_backend="gloo", timeout=timedelta(days=30))
    fabric = Fabric(**options, strategy=strategy if processes > 1 else "auto")
    if processes > 1:
        fabric.launch()
    return fabric


def launch_options(device: str = "auto", devices: int | None = None) -> dict[str, Any]:
    """Arguments of Lightning's `Trainer` or `Fabric` under which the work is done exactly once.

    Args:
        device: `"auto"`, `"cpu"`, `"cuda"` or `"cuda:N"`. Apple's GPU is never chosen, since it has
            no double precision.
        devices: how many processes to start, unless `torchrun` or `srun` started several.
    """
    chosen = choose_device(device)
    count, nodes = whole_number("devices", 1 if devices is None else devices, 1), 1
    if TorchElasticEnvironment.detect():
        count = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // count
    elif _started_tasks() > 1:
        count = 1
    if chosen.index is not None and count > 1:
        raise ValueError(f"device must be cuda, not {device}, for {count} processes on a machine")
    if chosen.type == "cuda" and count > torch.cuda.device_count():
        raise ValueError(f"devices must be at most {torch.cuda.device_count()} GPUs, got {count}")
    require_memory(f"devices={count}", (count - 1) * _PROCESS_BYTES)
    local = count if chosen.index is None else [chosen.index]
    return {"accelerator": chosen.type, **under_slurm(chosen.type, local, nodes)}


def under_slurm(accelerator: str, devices: Any, num_nodes: int) -> dict[str, Any]:
    """Lightning's `devices`, `num_nodes` and `plugins` for the tasks that Slurm started."""
    tasks = _started_tasks()
    if TorchElasticEnvironment.detect() or not {"SLURM_JOB_ID", "SLURM_NTASKS"} & {*os.environ}:
        return {"devices": devices, "num_nodes": num_nodes, "plugins": []}
    if tasks > 1:
        # Each task counts as a machine with one device, so Slurm may place and bind them at will.
        if accelerator == "cpu":
            return {"devices": 1, "num_nodes": tasks, "plugins": [_SlurmTask()]}
        gpus = devices if isinstance(devices, list) else range(torch.cuda.device_count())
        gpu = gpus[int(os.environ["SLURM_LOCALID"]) % len(gpus)]
        return {"devices": [gpu], "num_nodes": tasks, "plugins": [_SlurmTask()]}
    if num_nodes > 1:
        raise ValueError(
            f"num_nodes={num_nodes} needs a task on each, but srun started none or one"
        )
    given = int(os.environ.get("SLURM_NTASKS", 1))
    if given > 1 and devices in (1, "auto"):
        warnings.warn(
            f"Slurm gave this job {given} tasks, but only this one was started, so it does all the "
            "work; put srun before the command to share it",
            stacklevel=2,
        )
    return {"devices": devices, "num_nodes": 1, "plugins": [_SlurmJob()]}


def _started_tasks() -> int:
    """How many copies of this program `srun` started. A shell in a job has the variables too."""
    # An `srun` from within `srun --pty` inherits the port, but not the terminal.
    has_terminal = "SLURM_PTY_PORT" in os.environ and psutil.Process().terminal() is not None
    if has_terminal or int(os.environ.get("SLURM_STEP_ID", 0)) >= _FIRST_SPECIAL_STEP:
        return 1
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


class _SlurmJob(LightningEnvironment, SLURMEnvironment):
    """One task, which starts any further processes itself. Lightning still requeues it."""

    @staticmethod
    def _validate_srun_used() -> None:
        pass

    _validate_srun_variables = _validate_srun_used

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


class _SlurmTask(_SlurmJob):
    """One of the tasks of an `srun`."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        names = ("MASTER_ADDR", "SLURM_STEP_NODELIST", "SLURM_NODELIST")
        nodes = next((os.environ[name] for name in names if name in os.environ), "127.0.0.1")
        return self.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        job, step = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        # The same port in all tasks of a step, and most likely another in other jobs and steps.
        return int(os.environ.get("MASTER_PORT", 15000 + (job + 997 * step) % 10000))

    def world_size(self) -> int:
        return _started_tasks()

    def global_rank(self) -> int:
        return int(os.environ["SLURM_PROCID"])

    node_rank = global_rank

    def local_rank(self) -> int:
        return 0
