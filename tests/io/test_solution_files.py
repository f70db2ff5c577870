import numpy as np
import pytest
from support import DATA, assert_close, assert_same_solution, channels

import torchia


@pytest.mark.parametrize("name", ["s.npz", "S.MAT"])
@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(
    "size", [((), 3, 4, 4), ((), 1, 1, 1), (1, 2, 1, 3), ((2, 1), 1, 2, 1), (0,)], ids=str
)
def test_a_solution_survives_its_file(tmp_path, size, history, name, dtype):
    solution = torchia.ReconfigurablePrecoder(3, history=history)(channels(*size, dtype=dtype))
    torchia.save_solution(solution, tmp_path / name)
    loaded = torchia.load_solution(tmp_path / name)
    assert_same_solution(loaded, solution)
    assert loaded.sum_rate.shape == solution.sum_rate.shape


@pytest.mark.parametrize("name", ["solution_v1.npz", "solution_v1.mat"])
def test_the_stored_sample_of_format_1_opens_whole(name):
    stored = np.load(DATA / "steps.npz")
    solver = torchia.ReconfigurablePrecoder(5, 0, history=True)
    expected = solver(stored["tall.channels"], stored["tall.power"], init=stored["tall.init"])
    assert_same_solution(torchia.load_solution(DATA / name), expected, 1e-9)


@pytest.mark.parametrize("name", ["solution_v2.npz", "solution_v2.mat"])
def test_the_stored_sample_of_format_2_opens_whole_and_is_written_again(name, tmp_path):
    stored, solution = np.load(DATA / "optima.npz"), torchia.load_solution(DATA / name)
    H, everyone = stored["max_min_joint_H"][:2], np.ones((4, 4), bool)
    assert_close(solution.objective, stored["max_min_joint_optimum"][:2], 0, 1e-5)
    assert_close(
        torchia.user_rates(H, solution.beamformers, serving=everyone), solution.rates, 1e-9
    )
    assert_close(solution.history[:, -1], solution.objective, 1e-9)
    torchia.save_solution(solution, tmp_path / name)
    assert_same_solution(torchia.load_solution(tmp_path / name), solution)


@pytest.mark.parametrize("name", ["solution_v3.npz", "solution_v3.mat"])
def test_the_stored_sample_of_format_3_opens_whole_and_is_written_again(name, tmp_path):
    H, solution = np.load(DATA / "steps.npz")["strong.channels"], torchia.load_solution(DATA / name)
    H = np.stack([H[0], H[0].conj(), 2 * H[0]])
    rates = torchia.user_rates(H, solution.beamformers, subcarriers_per_block=2)
    assert_close(solution.rates, rates, 1e-9)
    assert (solution.streams.shape[0], solution.receivers.shape[0]) == (2, 3)
    torchia.save_solution(solution, tmp_path / name)
    assert_same_solution(torchia.load_solution(tmp_path / name), solution)


def test_other_files_are_not_taken_for_solutions(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=5)
    with pytest.raises(ValueError, match="upgrade torchia"):
        torchia.load_solution(tmp_path / "new.npz")
    with pytest.raises(ValueError, match="not a solution file"):
        torchia.load_solution(DATA / "steps.npz")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "s.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        torchia.save_solution(torchia.load_solution(DATA / "solution_v1.npz"), tmp_path / "s.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
