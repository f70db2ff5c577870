"""Channel files in every format."""

import shlex
import struct
import zipfile
import zlib

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import torch
from support import DATA, assert_close, channels

import torchia
from torchia.cli import main
from torchia.io.channels import ChannelFile

H = channels(5, 3, 2, 4).numpy()


def write_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["drop/H"] = array


def write_npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


WRITERS = {
    "h.npy": write_npy,
    "BIG_ENDIAN.NPY": lambda path, array: write_npy(path, np.asfortranarray(array.astype(">c16"))),
    "h.npz": lambda path, array: np.savez_compressed(path, H=array, noise=0.1),
    "h.mat": lambda path, array: scipy.io.savemat(path, {"H": array, "note": "text"}),
    "zipped.Mat": lambda path, x: scipy.io.savemat(
        path, {"H": x}, do_compression=True, appendmat=False
    ),
    "v73.mat": lambda path, array: hdf5storage.savemat(str(path), {"H": array, "note": "text"}),
    "h.h5": write_hdf5,
    "big_endian.hdf5": lambda path, array: write_hdf5(path, array.astype(">c16")),
    "h.pt": lambda path, array: torch.save(
        {"H": torch.tensor(array).conj().resolve_conj().conj()}, path
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_whole_and_in_ranges(name, folder):
    WRITERS[name](folder / name, np.stack([np.block([list(row) for row in x]) for x in H], axis=-1))
    layout, sizes = "(rx nr) (tx nt) drop", {"rx": 3, "nt": 4}
    assert_close(torchia.load_channels(name, layout, **sizes), H, 0)
    assert_close(ChannelFile(name, layout, axes=sizes).read(slice(1, 4)), H[1:4], 0)


@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_get_a_one_line_error(name, folder, capsys):
    WRITERS[name](folder / name, H)
    content = (folder / name).read_bytes()
    for damaged in (b"", content[:10], content[: len(content) // 2], b"plain text, " * 50):
        (folder / name).write_bytes(damaged)
        assert main(["solve", name, "--snr-db", "0"]) == 2
        printed = capsys.readouterr().err
        assert printed.count("\n") == 1
        assert f"{name} is not a readable" in printed


def numbers(*shape):
    return (np.arange(1, np.prod(shape) + 1) * (1 + 0.5j)).reshape(shape, order="F")


@pytest.fixture(params=["octave_v6", "octave_v7", "octave_hdf5", "hdf5storage"])
def matlab_file(request, folder):
    if request.param != "hdf5storage":
        return DATA / f"{request.param}.mat"
    links, big = np.empty((2, 2), object), numbers(2, 4, 3, 3, 5)
    for k, l in np.ndindex(2, 2):
        links[k, l] = (2 * k + l + 1) * numbers([2, 4][k], [3, 1][l])
    data = {"H": big, "note": "text"}
    content = {"H": big, "siso": numbers(3, 3), "links": links, "data": data}
    hdf5storage.savemat(
        "v73.mat", content | {"Hr": big.real.astype("f4"), "Hi": big.imag.astype("f4")}
    )
    return folder / "v73.mat"


def test_files_that_octave_and_hdf5storage_wrote(matlab_file):
    def load(variable, layout=None):
        return torchia.load_channels(matlab_file, layout, variable)

    expected, layout = numbers(2, 4, 3, 3, 5).transpose(4, 2, 3, 0, 1), "nr nt rx tx batch"
    for variable in ("H", "Hr,Hi", ("Hr", "Hi"), "data.H"):
        assert_close(load(variable, layout), expected, 0)
    assert load("Hr,Hi", layout).dtype == torch.complex64
    assert_close(load("siso", "rx tx nr nt batch"), numbers(3, 3)[None, ..., None, None], 0)
    links = load("links")
    for k, l in np.ndindex(2, 2):
        assert_close(links[k][l], (2 * k + l + 1) * numbers([2, 4][k], [3, 1][l]), 0)
    assert_close(load("links{2,1}", "nr nt")[0, 0], links[1][0], 0)
    assert main(["solve", str(matlab_file), "--variable", "links", "--snr-db", "0"]) == 0


def test_an_axis_of_parts_and_power_gains():
    np.save("parts.npy", np.stack([H.real, H.imag], -1).astype(np.float32))
    loaded = torchia.load_channels("parts.npy", "batch rx tx nr nt complex")
    assert loaded.dtype == torch.complex64
    assert_close(loaded, H, 1e-6)
    np.save("gains.npy", np.arange(18).reshape(2, 3, 3))
    loaded = torchia.load_channels("gains.npy", "batch tx rx", power_gains=True)
    assert loaded.shape == (2, 3, 3, 1, 1)
    assert loaded[1, 0, 2] == 15**0.5
    with pytest.raises(ValueError, match="non-negative gains"):
        torchia.load_channels("parts.npy", "batch rx tx nr nt part", power_gains=True)


@pytest.mark.parametrize(
    ("layout", "shape", "order"),
    [
        ("sionna", (2, 3, 4, 5, 6, 7, 8), (0, 5, 6, 1, 3, 2, 4)),
        ("sionna-rt", (3, 4, 5, 6, 7, 8), (4, 5, 0, 2, 1, 3)),
        ("deepmimo", (3, 4, 5, 6), (3, 0, 4, 1, 2)),
        ("quadriga", (3, 4, 5, 6), (2, 3, 4, 5, 0, 1)),
    ],
)
def test_named_layouts(layout, shape, order):
    np.save("h.npy", numbers(*shape))
    expected = numbers(*shape, *[1] * (len(order) - len(shape))).transpose(order)
    assert_close(torchia.load_channels("h.npy", layout), expected, 0)


@pytest.mark.parametrize("layout", ["a rx tx b nr nt", "(a rx) tx (b nr) nt"])
def test_ranges_read_little_and_join_into_the_whole(layout):
    stored = numbers(3, 2, 2, 50, 1, 2)
    write_hdf5("h.h5", stored if "(" not in layout else stored.reshape(6, 2, 50, 2))
    file = ChannelFile("h.h5", layout, axes={"a": 3, "b": 50})
    parts = [file.read(rows) for rows in file.chunks(entries=56)]
    assert len(parts) == 22
    assert_close(torch.cat(parts), file.whole().flatten(0, 1), 0)


@pytest.mark.parametrize(
    ("layout", "sizes", "message"),
    [
        (None, {}, "layout must be given"),
        ("rx tx nr nt", {}, "it has 4 axes, and the array 2"),
        ("block", {"rx": 3}, "give the size of tx or nt"),
        ("(rx nr) (tx nt)", {"rx": 5, "tx": 3}, "12 cannot have rx=5"),
        ("(rx nr) (tx nt)", {"users": 3}, "'users', which is not in layout"),
        ("(rx nr (tx nt)", {}, "must be axis names"),
        ("siona", {}, "one of sionna"),
        ("(rx Nr) (tx Nt)", {"rx": 3, "tx": 3}, "spell 'Nr' as 'nr'"),
        ("rx rx", {}, "repeats 'rx'"),
    ],
)
def test_a_layout_that_does_not_fit_is_explained(layout, sizes, message):
    np.save("h.npy", np.ones((12, 12)))
    with pytest.raises(ValueError, match=message):
        torchia.load_channels("h.npy", layout, **sizes)


def advice_works(path, capsys):
    """Without options the file is refused, with a command that runs, as from `inspect`."""
    assert main(["solve", str(path), "--snr-db", "20"]) == 2
    message = capsys.readouterr().err
    command = message[message.index("torchia solve") :].strip()
    assert main(["inspect", str(path)]) == 0
    assert command in capsys.readouterr().out
    assert main([*shlex.split(command)[1:], "--max-iterations", "2"]) == 0
    return message


@pytest.mark.parametrize(
    "shape", [(12, 12), (5, 7), (7, 3, 3), (4, 4, 3, 3), (2, 3, 4, 5, 6), (4, 4, 3, 3, 9)]
)
def test_an_ambiguous_shape_is_not_guessed(shape, capsys):
    scipy.io.savemat("it's.mat", {"H": numbers(*shape) / 100})
    assert f"H {list(shape)}" in advice_works("it's.mat", capsys)


def test_several_variables_are_listed_not_guessed(capsys):
    np.savez("h.npz", first=H, second=2 * H)
    assert "first [5, 3, 3, 2, 4] complex128; second" in advice_works("h.npz", capsys)
    assert_close(torchia.load_channels("h.npz", variable="second"), 2 * H, 0)


@pytest.mark.parametrize(
    "name",
    [
        "block_3x4x4.npy",
        "quadriga_uma.mat",
        "raytraced_miso.mat",
        "two_cells.mat",
        "cell_array.mat",
    ],
)
def test_real_files_are_never_guessed(name, shared_channels, capsys):
    assert name in advice_works(shared_channels / name, capsys)


def test_a_real_cell_of_separate_systems(shared_channels):
    path = shared_channels / "cell_array.mat"
    with pytest.raises(ValueError, match=r"not one network.*H_total\{3\} \[64"):
        torchia.load_channels(path)
    expected = scipy.io.loadmat(path)["H_total"][0, 1].T
    assert_close(torchia.load_channels(path, "nt rx", "H_total{2}")[:, 0, 0], expected, 0)


def test_inspect_gives_the_gains(capsys):
    np.save("h.npy", np.where(np.eye(3), 1e-5, 1e-6)[..., None, None] * np.ones((2, 1, 1, 2, 4)))
    assert main(["inspect", "h.npy"]) == 0
    printed = capsys.readouterr().out
    assert "direct gain -100.0 dB" in printed
    assert "cross gain  -120.0 dB" in printed


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("h.npy", lambda path: np.save(path, np.array([Trap()]))),
        ("h.npz", lambda path: np.savez(path, H=np.array([Trap()]))),
        ("h.pt", lambda path: torch.save({"H": Trap()}, path)),
        ("old.pt", lambda path: torch.save(Trap(), path, _use_new_zipfile_serialization=False)),
    ],
)
def test_nothing_is_unpickled(name, write, folder):
    write(name)
    with pytest.raises(ValueError, match="pickle"):
        torchia.load_channels(name)
    assert not (folder / "sprung").exists()


def test_a_mislabelled_file_says_what_it_is(folder):
    write_npy("h.mat", H)
    with pytest.raises(ValueError, match=r"looks like a \.npy file"):
        torchia.load_channels("h.mat")


@pytest.mark.parametrize("name", WRITERS)
def test_the_size_limit_is_adjustable(name, folder):
    WRITERS[name](folder / name, H)
    with pytest.raises(ValueError, match="max_bytes is 5,000"):
        torchia.load_channels(name, max_bytes=5000)
    assert_close(torchia.load_channels(name, max_bytes=9000), H, 0)


def test_tiny_files_that_declare_huge_data_are_refused_unread(folder):
    shape = (10**10, 3, 3, 4, 4)
    with open("h.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c16", "fortran_order": False, "shape": shape}
        )
    with zipfile.ZipFile("h.npz", "w") as archive:
        archive.write("h.npy")
    with h5py.File("h.h5", "w") as file:
        file.create_dataset("H", shape, complex, chunks=True)
    torch.save(torch.ones(1).expand(shape), "h.pt")
    scipy.io.savemat("h.mat", {"H": np.ones((2, 2))})
    content = bytearray((folder / "h.mat").read_bytes())
    content[160:168] = struct.pack("<ii", 2**30, 2**30)
    packed = zlib.compress(content[128:])
    (folder / "h.mat").write_bytes(content[:128] + struct.pack("<II", 15, len(packed)) + packed)
    for name in ("h.npy", "h.npz", "h.h5", "h.pt", "h.mat"):
        with pytest.raises(ValueError, match="declares"):
            torchia.load_channels(name)


def test_the_advice_tries_matlabs_usual_order_and_says_what_it_means(capsys):
    scipy.io.savemat("h.mat", {"H": H.transpose(3, 4, 1, 2, 0)})
    assert "3 user(s) with 2x4 links" in advice_works("h.mat", capsys)
