import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.io import read_matrix, read_potential, read_spectrum, read_state, read_trajectories
from tests.support import gap, setting

GRID = snls.Grid(8, 10.0)
U, X = snls.initial.rough(GRID, samples=5).numpy(), GRID.x.numpy()


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"group/{name}"] = values


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            file[name] = (
                np.rec.fromarrays([values.real, values.imag], names="real,imag") if np.iscomplexobj(values) else values
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.pt": lambda path, arrays: torch.save({name: torch.tensor(values) for name, values in arrays.items()}, path),
    "a.h5": save_hdf5,
    "v4.mat": lambda path, arrays: scipy.io.savemat(path, arrays, format="4"),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_matlab_73,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("arrays", "expected", "length"),
    [
        ({"anything": U[0]}, U[0], None),
        ({"anything": U[0][:, None], "lam": 1.0}, U[0], None),
        ({"anything": U, "x": X}, U, 10),
        ({"psi": U.T, "x": X[:, None], "other": X**2}, U, 10),
        ({"u_re": U[0].real, "u_im": U[0].imag}, U[0], None),
        ({"real": U[0].real, "imag": U[0].imag, "x": X}, U[0], 10),
        ({"table": np.column_stack([X, U[0].real, U[0].imag])}, U[0], 10),
        ({"u": np.append(U[0], U[0, 0]), "x": np.linspace(-5, 5, 9)}, U[0], 10),
        ({"u": U, "t": np.arange(5.0), "x": X}, U[-1], 10),
    ],
)
def test_every_container_gives_the_same_state(tmp_path, name, arrays, expected, length):
    WRITERS[name](tmp_path / name, arrays)
    state = read_state(tmp_path / name)
    assert np.array_equal(state.u, expected)
    assert state.length == length


def test_bare_arrays_and_named_ones(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(U.astype(">c16")))
    torch.save(torch.tensor(U.conj()).conj(), tmp_path / "a.pt")
    np.savez(tmp_path / "a.npz", first=U[0], second=U)
    assert all(np.array_equal(read_state(f"{tmp_path}/{name}").u, U) for name in ("a.npy", "a.pt", "a.npz:second"))
    with pytest.raises(ValueError, match=r"first \(8,\), second \(5, 8\).*FILE:first"):
        read_state(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="No such file"):
        read_state(tmp_path / "missing.npy")


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_file_runs_code(tmp_path):
    payload = Payload(tmp_path / "ran")
    np.save(tmp_path / "a.npy", np.array([payload]))
    np.savez(tmp_path / "a.npz", u=np.array([payload]))
    torch.save({"u": payload}, tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.pt"):
        for read in (read_state, read_trajectories):
            with pytest.raises(ValueError, match="run code"):
                read(tmp_path / name)
    with pytest.raises(ValueError, match="run code"):
        snls.learn.load_checkpoint(tmp_path / "a.pt")
    assert not payload.path.exists()


def test_a_file_too_large_for_memory_is_refused_with_its_size(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**6), complex, chunks=True)
    with pytest.raises(ValueError, match="needs 48 TB of memory"):
        read_state(tmp_path / "a.h5")


@settings(max_examples=60)
@given(st.sampled_from(list(WRITERS)), st.floats(0, 0.999), st.integers(0, 255))
def test_damage_gives_an_error_or_the_right_state(tmp_path_factory, name, place, flip):
    path = tmp_path_factory.getbasetemp() / name
    WRITERS[name](path, {"u": U})
    data = bytearray(path.read_bytes())
    at = int(place * len(data))
    if flip and name in ("a.npz", "a.pt", "v7.mat"):  # the formats with checksums
        data[at] ^= flip
    else:
        del data[at:]
    path.write_bytes(data)
    try:
        outcome = np.array_equal(read_state(path).u, U)
    except ValueError as error:
        outcome = name in str(error)
    assert outcome


def test_a_matlab_file_that_crashes_scipy_gives_an_error(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"u": U})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[176:178] = b"\xff\x7f"  # the type of the values
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(ValueError, match="MATLAB file is damaged"):
        read_state(tmp_path / "a.mat")


def test_spectra_potentials_and_bases(tmp_path):
    phi, path = np.array([0, 0.5, 0.25, 0.125, 0]), tmp_path / "a.csv"
    for text in [
        "0\n.5\n.25\n.125\n0",
        "mode,phi,low,high\n1,.5,0,1\n2,.25,0,1\n3,.125,0,1\n9,1,0,1",
        "3;0,125\n1;0,5\n2;0,25",
    ]:
        path.write_text(text)
        assert np.array_equal(read_spectrum(path, GRID), phi)
    path.write_text("mode,phi,low,high\n0,n/a,0,1\n1,0.5,0,1")
    with pytest.raises(ValueError, match="Line 2: 'n/a'"):
        read_spectrum(path, GRID)
    path.write_text("1\n2\n3")
    with pytest.raises(ValueError, match="3 values, but n = 8 needs 5"):
        read_spectrum(path, GRID)
    np.savetxt(path, np.column_stack([X, np.sin(X)]), header="x V")
    assert np.array_equal(read_potential(path, GRID), np.sin(X))
    np.savetxt(path, U[0])
    with pytest.raises(ValueError, match="must be real"):
        read_potential(path, GRID)
    np.savetxt(path, U.real.T)
    assert np.array_equal(read_matrix(path, GRID), U.real)


@pytest.fixture(scope="module")
def cube():
    """All three axes have the same size, so only the dynamics can tell them apart."""
    equation, u = setting(8, 8, 10.0)
    solution = snls.solve(equation, u, 0.35, 0.01, save_at=np.arange(8) * 0.05)
    return {"u": solution.u.numpy(), "t": solution.t.numpy(), "x": X}


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (0, 2, 1)])
def test_trajectories_in_any_order(tmp_path, cube, axes):
    order = np.random.default_rng(0).permutation(8)
    np.savez(tmp_path / "a.npz", u=cube["u"][:, order].transpose(axes), t=cube["t"][order], x=X, lam=0.5)
    found = read_trajectories(tmp_path / "a.npz")
    assert (gap(found.u, cube["u"]), gap(found.t, cube["t"]), found.grid, found.lam) == (0, 0, GRID, 0.5)


def test_trajectories_with_a_repeated_end_point(tmp_path, cube):
    np.savez(tmp_path / "a.npz", u=cube["u"][..., [*range(8), 0]], t=cube["t"], x=np.linspace(0, 10, 9))
    assert read_trajectories(tmp_path / "a.npz").grid == GRID


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"t": None}, "no array 't'"),
        ({"u": None}, "no array 'u'"),
        ({"t": np.zeros(8)}, "none twice"),
        ({"t": np.arange(7.0)}, "does not match 7 times"),
        ({"x": X**2}, "not evenly spaced"),
        ({"x": np.linspace(0, 2 * np.pi, 8)}, "repeated end point"),
        ({"u": np.ones((8, 8, 8))}, "is real"),
    ],
)
def test_bad_trajectories_name_the_cause(tmp_path, cube, change, cause):
    np.savez(tmp_path / "a.npz", **{key: value for key, value in (cube | change).items() if value is not None})
    with pytest.raises(ValueError, match=cause):
        read_trajectories(tmp_path / "a.npz")
