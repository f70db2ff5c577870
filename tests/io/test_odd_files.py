"""One odd variable never blocks a file, and is never passed over in silence."""

import argparse
import collections
import datetime
import os
import pickle
import shlex
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from support import DATA, assert_close, channels

import torchia
from torchia.cli import main
from torchia.experiments import sweep
from torchia.io.channels import ChannelFile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
H = channels(5, 3, 2, 4).numpy()
G = np.array([[1.0, 0, 2], [0, 3, 0]])
NATIVE = "... rx tx nr nt"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments)]) == 0
    return capsys.readouterr().out


def matrix(path, variable=None):
    return torchia.load_channels(path, "nr nt", variable)[0, 0]


def test_a_matlab_string_is_named_and_blocks_nothing():
    path = DATA / "with_string.mat"
    with pytest.warns(UserWarning, match=r"passing over note \(a MATLAB string"):
        assert_close(torchia.load_channels(path, "rx tx nr nt"), scipy.io.loadmat(path)["H"], 0)
    assert torchia.load_channels(path, "rx tx nr nt", "H").shape == (3, 3, 2, 2)
    with pytest.raises(ValueError, match=r"must hold numbers.*MATLAB string"):
        torchia.load_channels(path, variable="note")


def damaged_struct(path):
    scipy.io.savemat(path, {"odd": {"a": np.ones(3)}, "H": H})
    content = bytearray(open(path, "rb").read())  # noqa: SIM115
    content[184:200] = b"\xff" * 16
    with open(path, "wb") as file:
        file.write(content)


def foreign_member(path):
    np.savez(path, H=H)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("odd", "not an array")


def in_hdf5(add):
    def write(path):
        with h5py.File(path, "w") as file:
            file["H"] = H
            add(file)

    return write


def virtual(file, name, sources):
    layout = h5py.VirtualLayout(H.shape, H.dtype)
    for rows, (source, dataset) in sources:
        layout[rows] = h5py.VirtualSource(source, dataset, H[rows].shape)
    file.create_virtual_dataset(name, layout)


def matlab_table(file):
    file["odd"] = np.ones((1, 6), np.uint32)
    file["odd"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)


def cut_short(path):
    scipy.io.savemat(path, {"H": H, "odd": np.ones(100)})
    os.truncate(path, os.path.getsize(path) - 50)


ODD = {
    "dates.npz": lambda path: np.savez(path, H=H, odd=np.zeros(3, "datetime64[s]")),
    "nested.pt": lambda path: torch.save({"H": torch.tensor(H), "odd": G.tolist()}, path),
    "rows.h5": in_hdf5(lambda file: file.create_dataset("odd", (3,), np.dtype(("f8", (3,))))),
    "struct.mat": damaged_struct,
    "large.mat": lambda path: scipy.io.savemat(path, {"H": H, "odd": {"a": np.ones(10**5)}}),
    "member.npz": foreign_member,
    "objects.npz": lambda path: np.savez(path, H=H, odd={"a": 1}),
    "records.npz": lambda path: np.savez(path, H=H, odd=np.zeros(3, "f8,f8,f8")),
    "namespace.pt": lambda path: torch.save({"H": H, "odd": argparse.Namespace(a=1)}, path),
    "date.pt": lambda path: torch.save({"H": torch.tensor(H), "odd": datetime.date.min}, path),
    "list.pt": lambda path: torch.save({"H": torch.tensor(H), "odd": [torch.ones(3)]}, path),
    "table.h5": in_hdf5(matlab_table),
    "link.h5": in_hdf5(lambda file: file.update(odd=h5py.ExternalLink("gone.h5", "/x"))),
    "ragged.h5": in_hdf5(lambda file: file.create_dataset("odd", (2,), h5py.vlen_dtype(float))),
    "raw.h5": in_hdf5(lambda file: file.create_dataset("odd", (2,), "f8", external="gone.bin")),
    "virtual.h5": in_hdf5(lambda file: virtual(file, "odd", [(slice(5), ("gone.h5", "H"))])),
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_entry_gets_a_warning_unless_the_variable_is_named(name, capsys):
    ODD[name](name)
    with pytest.warns(UserWarning, match="passing over odd"):
        assert_close(torchia.load_channels(name, NATIVE, max_bytes=10**5), H, 0)
    assert_close(torchia.load_channels(name, NATIVE, "H"), H, 0)
    assert "holds       odd" in inspect(capsys, name, "--variable", "H", "--layout", NATIVE)


def test_null_references_cycles_and_links_are_listed(capsys):
    with h5py.File("h.h5", "w") as file:
        file["a/H"], file["a/back"], file["a/root"] = H, file.require_group("a"), file["/"]
        file["soft"] = h5py.SoftLink("/soft")
        references = file.create_dataset("references", (2,), h5py.ref_dtype)
        references[1] = references.ref
    for variable in (None, "a/H", "/a/H"):
        assert_close(torchia.load_channels("h.h5", variable=variable), H, 0)
    printed = inspect(capsys, "h.h5")
    for line in ("a/back (a link to a)", "references{1} (a null", "references{2} (a link"):
        assert line in printed


def test_a_group_keeps_all_its_names_beside_one_that_is_not_utf8():
    with h5py.File("h.h5", "w") as file:
        file["run/H"], file[b"temp\xe9rature"] = H, 3.0
        file["latest"] = file["run"]
    for variable in ("run/H", "latest/H"):
        assert_close(torchia.load_channels("h.h5", variable=variable), H, 0)


def test_what_comes_before_a_cut_still_loads():
    cut_short("h.mat")
    with pytest.warns(UserWarning, match="cut short"):
        assert_close(torchia.load_channels("h.mat", NATIVE), H, 0)


class Settings(dict):
    pass


def test_containers_of_other_classes_are_read_as_plain_ones():
    torch.save({"a": Settings(H=torch.tensor(H)), "recent": collections.deque([1, 2])}, "h.pt")
    assert_close(torchia.load_channels("h.pt", variable="a.H"), H, 0)


def test_a_pickle_that_holds_itself_or_repeats_itself():
    nested = [torch.ones(())]
    for _ in range(40):
        nested = [nested, 0, nested]
    content = collections.defaultdict(list, H=torch.tensor(H), nested=nested)
    content["self"] = content
    torch.save(content, "h.pt")
    assert_close(torchia.load_channels("h.pt"), H, 0)


def test_it_asks_if_what_it_cannot_read_is_named_like_the_channels():
    np.savez("h.npz", H=np.array([H, None], object), distance=np.ones((3, 3, 1, 1)))
    with pytest.raises(ValueError, match=r"variable must be given.* H \(pickled"):
        torchia.load_channels("h.npz")


def test_numpy_inside_a_torch_file_is_read_without_unpickling_it():
    assert torchia.load_channels(DATA / "with_scalar.pt").shape == (3, 3, 2, 2)
    before = torch.serialization.get_safe_globals()
    torch.save({"H": np.asfortranarray(H.astype(">c16")), "snr": np.float32(3)}, "h.pt")
    assert_close(torchia.load_channels("h.pt"), H, 0)
    assert set(torch.serialization.get_safe_globals()) == set(before)


@pytest.mark.parametrize("protocol", [0, 4])
def test_a_pickle_file_is_told_how_to_convert(protocol, folder):
    (folder / "h.pkl").write_bytes(pickle.dumps(H, protocol))
    with pytest.raises(ValueError, match=r"if you trust the file.*numpy\.save"):
        torchia.load_channels("h.pkl")


@pytest.mark.parametrize("version", ["v4", "v6", "v7", "hdf5"])
def test_octaves_sparse_arrays(version):
    expected = {"G": G, "Z": G * (1 + 2j), "mask": G > 1, "none": 0 * G, "nested.G": G}
    for name in list(expected)[: 2 if version == "v4" else None]:
        assert_close(matrix(DATA / f"octave_odd_{version}.mat", name), expected[name], 0)


def test_an_octave_function_is_no_variable(capsys):
    assert "square (an Octave function" in inspect(capsys, DATA / "octave_odd_objects.mat")


def write_sparse_v73(path, values):
    stored = scipy.sparse.csc_array(values)
    with h5py.File(path, "w") as file:
        group = file.create_group("G")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(len(values)))
        group["jc"] = stored.indptr.astype(np.uint64)
        if stored.nnz:
            group["ir"], group["data"] = stored.indices.astype(np.uint64), stored.data


SPARSE = {
    "v5.mat": lambda path, x: scipy.io.savemat(path, {"G": scipy.sparse.csc_array(x)}),
    "v73.mat": write_sparse_v73,
    "csr.npz": lambda path, x: scipy.sparse.save_npz(path, scipy.sparse.csr_array(x)),
    "coo.npz": lambda path, x: scipy.sparse.save_npz(path, scipy.sparse.coo_array(x)),
    "coo.pt": lambda path, x: torch.save(torch.tensor(x).to_sparse(), path),
}


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_arrays_load_within_the_size_limit(name):
    for values in (G, G * 1j, G > 1, 0 * G):
        SPARSE[name](name, values)
        assert_close(matrix(name), values, 0)
    SPARSE[name](name, np.zeros((300, 300)))
    with pytest.raises(ValueError, match="declares 1,440,000 bytes"):
        torchia.load_channels(name, "rx tx", max_bytes=10**5)


def test_a_sparse_array_with_a_wild_index_is_damage():
    write_sparse_v73("g.mat", G)
    with h5py.File("g.mat", "a") as file:
        file["G/ir"][0] = 10**6
    with pytest.raises(ValueError, match="damaged"):
        matrix("g.mat")


def test_sparse_gains_beside_distances_are_a_choice(capsys):
    command = ["solve", str(DATA / "sparse_gains.mat"), "--layout", "rx tx", "--snr-db", "0"]
    assert main(command) == 2
    assert "--variable G" in capsys.readouterr().err
    loaded = torchia.load_channels(DATA / "sparse_gains.mat", "rx tx", "G", power_gains=True)
    assert_close(loaded[..., 0, 0] ** 2, np.eye(4) + np.eye(4, k=1) / 10, 1e-15)


@pytest.mark.parametrize("fields", [("Re", "Im"), ("Real", "Imag"), ("IMAG", "REAL"), ("i", "r")])
def test_records_of_a_real_and_an_imaginary_part(fields):
    stored = np.empty(H.shape, [(name, float) for name in fields])
    imaginary, real = sorted(fields)
    stored[real], stored[imaginary] = H.real, H.imag
    with h5py.File("h.h5", "w") as file:
        file["H"] = stored
    assert_close(torchia.load_channels("h.h5"), H, 0)
    assert torchia.load_channels(DATA / "re_im.h5").shape == (3, 3, 2, 2)


def test_a_virtual_data_set_loads_only_whole_and_from_its_own_folder(folder):
    (folder / "inner").mkdir()
    for name, rows in (("a.h5", slice(2)), ("inner/b.h5", slice(2, 5))):
        with h5py.File(name, "w") as file:
            file["H"] = H[rows]
    with h5py.File("h.h5", "w") as file:
        virtual(file, "H", [(slice(2), ("a.h5", "H")), (slice(2, 5), ("inner/b.h5", "H"))])
        virtual(file, "gaps", [(slice(n, n + 2), ("a.h5", "H")) for n in (0, 1, 2)])
    with h5py.File("inner/h.h5", "w") as file:
        virtual(file, "H", [(slice(2), ("../a.h5", "H")), (slice(2, 5), ("b.h5", "H"))])
    assert_close(torchia.load_channels("h.h5", variable="H"), H, 0)
    for path, name, reason in (("h.h5", "gaps", "leave gaps"), ("inner/h.h5", "H", "is not in")):
        with pytest.raises(ValueError, match=reason):
            torchia.load_channels(path, variable=name)

    solvers = {"a": {"solver": "waterfilling", "max_iterations": 1}}
    config = {"channels": {"file": "h.h5", "variable": "H"}, "solvers": solvers}
    sweep(config)
    with h5py.File("a.h5", "a") as file:
        file["H"][0] = 0
    with pytest.raises(FileExistsError, match="content of its input files"):
        sweep(config)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("h.npy", np.save),
        ("h.npz", lambda path, pair: np.savez(path, *pair)),
        ("h.pt", lambda path, pair: torch.save(tuple(map(torch.tensor, pair)), path)),
    ],
)
def test_sionna_rts_pair_of_parts(name, write):
    cfr = H[None].transpose(2, 4, 3, 5, 0, 1)
    write(name, (cfr.real.copy(), cfr.imag.copy()))
    assert_close(torchia.load_channels(name, "sionna-rt"), H[None], 0)


def test_a_layout_merges_users_cell_by_cell():
    path = DATA / "users_by_cell.mat"
    stored = scipy.io.loadmat(path)["H"]
    loaded = torchia.load_channels(path, "nt user cell tx -> (cell user) tx 1 nt")
    assert loaded.shape == (6, 3, 1, 4)
    for user, cell, tx in np.ndindex(2, 3, 3):
        assert_close(loaded[2 * cell + user, tx, 0], stored[:, user, cell, tx], 0)


@pytest.mark.parametrize(
    ("layout", "order", "shape"),
    [
        ("a b u t x y -> (b a) u t () (y x)", (1, 0, 2, 3, 5, 4), (6, 4, 5, 1, 12)),
        ("... u t x y -> ... (t u) 1 x y", (0, 1, 3, 2, 4, 5), (2, 3, 20, 1, 6, 2)),
        ("a b u t x y -> y (a b) u t x 1", (5, 0, 1, 2, 3, 4), (2, 6, 4, 5, 6, 1)),
    ],
)
def test_arrows_whole_and_in_ranges(layout, order, shape):
    stored = np.arange(1440.0).reshape(2, 3, 4, 5, 6, 2)
    np.save("h.npy", stored)
    expected, file = stored.transpose(order).reshape(shape), ChannelFile("h.npy", layout)
    assert_close(file.whole(), expected, 0)
    assert_close(file.read(slice(1, 5)), expected.reshape(-1, *shape[-4:])[1:5], 0)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("a b c -> a b c", "must end in four axes"),
        ("a b c -> a b 1 1", "both sides of its arrow.*'c'"),
        ("a b c -> a b c d", "both sides of its arrow.*'d'"),
        ("a b c -> a b c c", "repeats 'c'"),
        ("a b ... -> a b 1 ...", "must end in four axes"),
        ("a b c -> a b -> c 1", "must be axis names"),
    ],
)
def test_a_bad_arrow_is_explained(layout, message):
    np.save("h.npy", np.ones((2, 2, 3)))
    with pytest.raises(ValueError, match=message):
        torchia.load_channels("h.npy", layout)


def test_inspect_puts_the_likeliest_channels_first_and_can_list_everything(capsys):
    short, whole = (inspect(capsys, DATA / "workspace.mat", *more) for more in ([], ["--all"]))
    assert short.startswith("holds       h [2, 2, 9] complex128\nholds       rates")
    assert "--variable h " in short.splitlines()[-1]
    assert ("a19" in short, "--all" in short, "a19" in whole) == (False, True, True)


def test_inspect_offers_the_parts_of_one_array_together(capsys):
    np.savez("h.npz", H_im=H.imag, H_re=H.real)
    assert "--variable H_re,H_im " in inspect(capsys, "h.npz")


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("two_cells.mat", "'nr nt rx tx' --serving 0,0,1,1 --snr-db"),
        ("raytraced_miso.mat", "'... rx nt'"),
        ("cell_array.mat", "'nt rx'"),
    ],
)
def test_inspect_offers_the_true_reading_of_real_files(name, layout, shared_channels, capsys):
    assert layout in inspect(capsys, shared_channels / name)


def test_solve_takes_sum_rate_for_shared_transmitters_and_says_so(capsys):
    np.save("h.npy", H[:, :, 0, 0])
    assert main(shlex.split("solve h.npy --layout 'b rx nt' --snr-db 9 --output s.npz")) == 0
    assert "solver      sum_rate" in capsys.readouterr().out
    expected = torchia.SumRatePrecoder()(H[:, :, :1, :1], 10**0.9, serving=[0, 0, 0])
    assert_close(torchia.load_solution("s.npz").rates, expected.rates, 1e-9)


def test_a_solution_with_an_unreadable_history_is_not_taken_for_one_without():
    arrays = dict(np.load(DATA / "solution_v1.npz")) | {"history": np.array([None])}
    np.savez("s.npz", **arrays)
    with pytest.raises(ValueError, match="not a whole solution file"):
        torchia.load_solution("s.npz")
