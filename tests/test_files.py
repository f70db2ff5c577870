import numpy as np
import pytest
import scipy.io
import torch
from support import DATA, assert_close, assert_same_solution, channels

import torchia

H = channels(5, 3, 2, 4).numpy()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("h.npy", np.save),
        ("h.npz", lambda path, array: np.savez(path, H=array)),
        ("h.mat", lambda path, array: scipy.io.savemat(path, {"H": array, "note": "text"})),
    ],
)
def test_every_format_and_a_block_layout(tmp_path, name, save):
    save(tmp_path / name, np.stack([np.block([list(row) for row in one]) for one in H], axis=-1))
    loaded = torchia.load_channels(tmp_path / name, "(rx nr) (tx nt) drop", rx=3, nt=4)
    assert_close(loaded, H, 0)


def test_omitted_axes_have_size_one_and_real_data_becomes_complex(tmp_path):
    np.save(tmp_path / "h.npy", np.arange(18, dtype="float32").reshape(2, 3, 3))
    loaded = torchia.load_channels(tmp_path / "h.npy", "batch tx rx")
    assert (loaded.shape, loaded.dtype) == ((2, 3, 3, 1, 1), torch.complex64)
    assert loaded[1, 0, 2] == 15


@pytest.mark.parametrize(
    ("layout", "sizes", "message"),
    [
        (None, {}, "layout"),
        ("rx tx nr nt", {}, "it has 4 axes, and the array 2"),
        ("(rx nr) (tx nt)", {"rx": 3}, "give the size of tx or nt"),
        ("(rx nr) (tx nt)", {"rx": 5, "tx": 3}, "12 cannot have rx=5"),
        ("(rx nr) (tx nt)", {"users": 3}, "'users', which is not in layout"),
        ("(rx nr (tx nt)", {}, "must be axis names"),
        ("(rx Nr) (tx Nt)", {"rx": 3, "tx": 3}, "spell 'Nr' as 'nr'"),
        ("rx rx", {}, "repeats 'rx'"),
    ],
)
def test_a_layout_that_does_not_fit_is_explained(tmp_path, layout, sizes, message):
    np.save(tmp_path / "h.npy", np.ones((12, 12)))
    with pytest.raises(ValueError, match=message):
        torchia.load_channels(tmp_path / "h.npy", layout, **sizes)


def test_several_variables_are_listed_not_guessed(tmp_path):
    np.savez(tmp_path / "h.npz", first=H, second=2 * H)
    with pytest.raises(ValueError, match=r"first \[5, 3, 3, 2, 4\].*second"):
        torchia.load_channels(tmp_path / "h.npz")
    assert_close(torchia.load_channels(tmp_path / "h.npz", variable="second"), 2 * H, 0)


@pytest.mark.parametrize("history", [False, True])
def test_a_solution_survives_its_file(tmp_path, history, dtype):
    solution = torchia.ReconfigurablePrecoder(3, history=history)(channels((), dtype=dtype))
    torchia.save_solution(solution, tmp_path / "s.npz")
    assert_same_solution(torchia.load_solution(tmp_path / "s.npz"), solution)


def test_the_stored_sample_of_format_1_opens_whole():
    stored = np.load(DATA / "steps.npz")
    solver = torchia.ReconfigurablePrecoder(5, 0, history=True)
    expected = solver(stored["tall.channels"], stored["tall.power"], init=stored["tall.init"])
    assert_same_solution(torchia.load_solution(DATA / "solution_v1.npz"), expected, 1e-9)


def test_other_files_are_not_taken_for_solutions(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=2)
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
