"""What is too large gets one line at once, in a process that could not hold it."""

import json
import sys

import numpy as np
import pytest
import torch
from support import channels, run_python

import torchia
from torchia.io.configs import parse_yaml
from torchia.problem.parsing import checked_network
from torchia.system import memory

pytestmark = pytest.mark.own_device
BOMB = "[&a0 [1,1,1,1,1,1,1,1,1], " + ", ".join(
    f"&a{i + 1} [{', '.join([f'*a{i}'] * 9)}]" for i in range(9)
) + "]"  # fmt: skip
MERGES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{i + 1}: &a{i + 1} {{<<: [{', '.join([f'*a{i}'] * 9)}]}}\n" for i in range(12)
)
SWEEP, LONG = "solvers: [waterfilling]\n", str(list(range(200)))
FILES = {
    "small.yaml": SWEEP,
    "aliases.yaml": f"{SWEEP}weights: {BOMB}",
    "merges.yaml": MERGES,
    "itself.yaml": f"{SWEEP}weights: &a [*a]",
    "deep.yaml": f"{SWEEP}weights: {'[' * 5000}{']' * 5000}",
    "long.yaml": f"{SWEEP}weights: [{'1, ' * 400_000}]",
    "grid.yaml": f"{SWEEP}grid: {{snr_db: {LONG}, alpha: {LONG}, kappa: {LONG}}}",
    "quoted.yaml": f"data: {{alpha: '{BOMB}'}}",
    "included.yaml": "data: aliases.yaml",
}
MEMORY = " of memory, and this process can get "
REFUSALS = {
    "sweep aliases.yaml": "at most 1,000,000 characters, but its aliases expand to more",
    "sweep merges.yaml": "aliases expand",
    "sweep itself.yaml": "aliases expand",
    f"sweep small.yaml --weights '{BOMB}'": "--weights must have at most",
    "sweep deep.yaml": "must nest at most 50 deep",
    "sweep long.yaml": "at most 1,000,000 characters",
    "sweep grid.yaml": "at most 1,000,000 pieces, but has 8,000,000 grid points",
    "sweep small.yaml --count 1000000000000000": "at most 1,000,000 pieces",
    "sweep small.yaml --grid.size 3000x64x64 --count 4": f"needs at least 75.5 TB{MEMORY}",
    "sweep small.yaml --grid.size 1x1x20000 --count 4": "1x20000 links, needs at least 25.6 GB",
    "sweep small.yaml --devices 100000": f"devices=100000 needs at least 20 TB{MEMORY}",
    "solve wide.npy --snr-db 0 --solver mmse": f"1x20000 links, needs at least 25.6 GB{MEMORY}",
    "solve tall.npy --snr-db 0 --solver sum_rate": MEMORY,
    "solve tall.npy --snr-db 0 --solver unfolded": MEMORY,
    "solve h.npy --snr-db 0 --solver sum_rate --starts 10000000000 --backend torch "
    "--max-iterations 1": "starts=10000000000 needs",
    f"solve h.npy --snr-db 0 --max-iterations {10**30}": "max_iterations must be at most",
    "fit --config aliases.yaml": "aliases expand",
    "fit --config quoted.yaml": "aliases expand",
    "fit --config included.yaml": "aliases expand",
    f"fit '--data.alpha={BOMB}'": "aliases expand",
    "fit --model.layers 1000000000": "layers must be at most 10000",
    "fit --model.layers 1 --data.users 1000000000": "of 1000000000 users with 4x4 links needs",
    "fit --model.layers 1 --data.batch_size 1000000000": "batch_size=1000000000 needs",
    "fit --model.layers 1 --data.validation_size 10000000000": "validation_size=10000000000 needs",
}
CAPPED = """
import contextlib, io, json, resource, shlex, sys, psutil
import torchia.experiments
from torchia.cli import main
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
results = []
for command in json.load(sys.stdin):
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        results.append((main(shlex.split(command)), printed.getvalue()))
print(json.dumps(results))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.slow
def test_oversized_configs_and_networks_get_one_line_under_a_cap_on_memory(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    for name, shape in {"wide": (1, 20_000), "tall": (20_000, 1), "h": (2, 2)}.items():
        np.save(tmp_path / name, np.ones((1, 1, *shape), np.complex64))
    printed = run_python(CAPPED, cwd=tmp_path, input=json.dumps(list(REFUSALS))).stdout
    for (command, expected), (code, text) in zip(
        REFUSALS.items(), json.loads(printed), strict=True
    ):
        assert (code, text.count("torchia: error")) == (2, 1), command
        assert expected in text.splitlines()[-1], command
    assert not (tmp_path / "runs").exists()


def test_aliases_of_a_sensible_size_still_work():
    assert parse_yaml("a: &x {b: [1, 2]}\nc: *x\nd: {<<: *x}", "text")["d"] == {"b": [1, 2]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torchia.ricean_channels(10**12), "drawing 1000000000000 network"),
        (lambda: torchia.alignment_feasibility(3, 10**4, 10**4, 5000), "testing alignment"),
        (lambda: torchia.sum_rate(torch.ones(1, 1, 10**6, 1), torch.ones(1, 1, 1)), "1000000x1"),
        (lambda: torchia.WMMSEPrecoder(10**15, history=True)(channels()), "history=True"),
        (lambda: torchia.MMSEPrecoder(1, 10**12, 0)(channels().requires_grad_()), "backward_steps"),
    ],
)
def test_calls_that_no_machine_can_hold(call, message):
    with pytest.raises(MemoryError, match=message):
        call()


def test_large_networks_are_solved_fewer_at_a_time():
    H = torch.empty(100, 1, 1, 1, 4000, device="meta")
    assert {rows.stop - rows.start for rows in checked_network(H).chunks()} == {2}


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("9:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_jobs_share_of_the_memory_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "groups").write_text(f"3:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{3 * 2**30}\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert list(memory._cgroup_limits()) == [3 * 2**30]
    assert memory.host_memory() < 3 * 2**30
