"""Under Slurm the work is done exactly once. The variables are mocks, and the host is loopback."""

import os
import re
import socket
import subprocess
import sys

import psutil
import pytest
import torch
from lightning.pytorch import Trainer

from torchia.experiments import launch, launch_options, launched_fabric, load_results, sweep

pytestmark = pytest.mark.own_device
JOB = {"SLURM_JOB_ID": "4711", "SLURM_JOB_NAME": "sweep", "SLURM_NODELIST": "127.0.0.1"}


def batch(tasks, **more):
    """What a batch script sees: the job's tasks, none of which has been started."""
    zeros = dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"], "0")
    return JOB | zeros | {"SLURM_NTASKS": str(tasks), "SLURM_NNODES": "1"} | more


def srun(tasks, **more):
    step = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": str(tasks)}
    ranks = [{"SLURM_PROCID": str(i), "SLURM_LOCALID": str(i)} for i in range(tasks)]
    return [batch(tasks) | step | rank | more for rank in ranks]


@pytest.fixture
def slurm(monkeypatch):
    def enter(variables, gpus=0):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)

    return enter


def test_a_job_of_four_tasks_without_srun_runs_once_and_says_so(slurm):
    slurm(batch(4))
    with pytest.warns(UserWarning, match="put srun before the command"):
        assert launched_fabric().world_size == 1
    with pytest.warns(UserWarning, match="4 tasks"):
        trainer = Trainer(**launch_options(), logger=False)
    assert trainer.world_size == 1
    assert trainer._accelerator_connector.cluster_environment.auto_requeue


@pytest.mark.parametrize(
    "variables",
    [
        batch(1),
        srun(1)[0],
        batch(2, SLURM_NTASKS_PER_NODE="2"),
        srun(2, SLURM_STEP_ID="4294967290")[0],  # the shell of salloc
    ],
)
def test_one_task_starts_the_other_processes_itself(variables, slurm):
    slurm(variables)
    options = launch_options(devices=2)
    assert (options["devices"], options["num_nodes"]) == (2, 1)
    assert not options["plugins"][0].creates_processes_externally


@pytest.mark.parametrize("launcher", [launch_options, launched_fabric])
def test_zero_devices_are_refused(launcher):
    with pytest.raises(ValueError, match="devices must be an integer of at least 1, got 0"):
        launcher(devices=0)


def test_the_shell_of_srun_pty_is_one_task(slurm, monkeypatch):
    slurm(srun(4, SLURM_PTY_PORT="1")[0])
    for has_terminal, tasks in (
        ("/dev/pts/0", 1),
        (None, 4),
    ):  # the latter is an srun from that shell
        monkeypatch.setattr(
            psutil.Process, "terminal", lambda _, answer=has_terminal: answer, raising=False
        )
        assert launch._started_tasks() == tasks


@pytest.mark.parametrize("name", ["sweep", "interactive", "bash"])
@pytest.mark.parametrize(("gpus", "chosen"), [(1, 0), (4, 3)], ids=["per task", "per node"])
def test_each_task_of_an_srun_takes_its_rank_and_one_gpu(gpus, chosen, name, slurm):
    variables = srun(7, SLURM_JOB_NAME=name, SLURM_NNODES="2", SLURM_LOCALID="3")[6]
    slurm(variables | {"SLURM_STEP_NODELIST": "node[07-08]"}, gpus)
    options = launch_options(devices=gpus)
    (cluster,) = options.pop("plugins")
    assert options == {"accelerator": "cuda", "devices": [chosen], "num_nodes": 7}
    assert (cluster.global_rank(), cluster.local_rank(), cluster.world_size()) == (6, 0, 7)
    assert cluster.main_address == "node07"


def test_what_would_hang_is_refused(slurm):
    slurm(batch(2, SLURM_NNODES="2"), gpus=2)
    with pytest.raises(ValueError, match="num_nodes=2 needs a task on each"):
        launch.under_slurm("cuda", 1, 2)
    with pytest.raises(ValueError, match="device must be cuda, not cuda:1"):
        launch_options("cuda:1", 2)


def test_apples_gpu_is_never_chosen(slurm, monkeypatch):
    slurm({})
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert launch_options()["accelerator"] == "cpu"


def launched(tasks, command, folder):
    """Start a process per task, with its `{rank}` in the command. Returns the codes and output."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "torchia", *command.format(rank=rank).split()],
            env=os.environ | loopback | task,
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank, task in enumerate(tasks)
    ]
    try:
        printed = "".join(process.communicate(timeout=240)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    return [process.returncode for process in processes], printed


COUNTING = """
import os, torchia
class Counting(torchia.WaterfillingPrecoder):
    def forward(self, H, power):
        with open(f"solved.{os.getpid()}", "a") as file:
            print(len(H), file=file)
        return super().forward(H, power)
"""
SWEEP = "count: 512\nchunk_size: 128\nsolvers: {a: {solver: %s, max_iterations: 1}}"


@pytest.mark.parametrize(
    ("tasks", "options", "processes"),
    [
        pytest.param(srun(2, SLURM_JOB_NAME="bash"), "", 2, id="srun in bash"),
        pytest.param(srun(2, SLURM_JOB_NAME="interactive"), "", 2, id="interactive"),
        pytest.param(srun(1), "--devices 2", 2, id="one task"),
        pytest.param([batch(2, SLURM_NTASKS_PER_NODE="2")], "--devices 2", 2, id="no srun"),
        pytest.param([batch(4)], "", 1, id="sbatch -n 4"),
    ],
)
@pytest.mark.slow
def test_a_sweep_solves_each_channel_once(tasks, options, processes, tmp_path):
    (tmp_path / "counting.py").write_text(COUNTING)
    (tmp_path / "a.yaml").write_text(SWEEP % "counting.Counting")
    codes, printed = launched(tasks, f"sweep a.yaml --device cpu {options}", tmp_path)
    assert codes == [0] * len(tasks), printed
    # Each process first tries one channel.
    solved = [sum(map(int, file.read_text().split())) - 1 for file in tmp_path.glob("solved.*")]
    assert solved == [512 // processes] * processes
    (tmp_path / "b.yaml").write_text(SWEEP % "waterfilling")
    alone = sweep(tmp_path / "b.yaml", {"output": tmp_path / "alone"})
    found, expected = (load_results(run, "a")["rates"] for run in (tmp_path / "runs/a", alone))
    assert (found == expected).all()


@pytest.mark.slow
def test_tasks_with_different_sweeps_all_stop(tmp_path):
    (tmp_path / "a.yaml").write_text(SWEEP % "waterfilling")
    codes, printed = launched(srun(2), "sweep a.yaml --device cpu --seed {rank}", tmp_path)
    assert codes == [2, 2]
    assert printed.count("were given different ones") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tasks", "options", "processes"),
    [
        (srun(2, SLURM_JOB_NAME="bash"), "", 2),
        ([batch(2, SLURM_NTASKS_PER_NODE="2")], "--trainer.devices 2", 2),
        ([batch(4)], "", 1),
    ],
)
def test_training_makes_one_checkpoint(tasks, options, processes, tmp_path):
    small = "--model.layers 1 --trainer.max_epochs 1 --data.steps_per_epoch 2"
    command = f"fit {small} --data.validation_size 2 --trainer.accelerator cpu {options}"
    codes, printed = launched(tasks, command, tmp_path)
    assert codes == [0] * len(tasks), printed
    assert printed.count("checkpoint: ") == len(list(tmp_path.rglob("*.ckpt"))) == 1
    assert re.findall(r"Starting with (\d+) processes", printed) == ["2"] * (processes - 1)
