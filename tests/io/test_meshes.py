"""Users' files on grids of two and three axes."""

import hypothesis
import numpy as np
import pytest
import scipy.io
from hypothesis import strategies as st

import snls_torch as snls
from tests.support import gap, silence

GRID = snls.Grid((8, 12), (4, 3), (-2, 0))
U, (X, Y) = snls.initial.rough(GRID).numpy(), (axis.x.numpy() for axis in GRID.axes)
MESH = np.meshgrid(X, Y)  # y first, as is NumPy's default
ROWS = np.c_[MESH[0].ravel(), MESH[1].ravel(), U.T.real.ravel(), U.T.imag.ravel()]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def npz(options="", **arrays):
    np.savez("a.npz", **arrays)
    return f"a.npz{options}"


def text(values, header="", options=""):
    np.savetxt("a.csv", values, delimiter=",", header=header, comments="")
    return f"a.csv{options}"


def mat(**arrays):
    scipy.io.savemat("a.mat", arrays)
    return "a.mat"


def netcdf():
    data = pytest.importorskip("xarray").Dataset(
        {name: (("y", "time", "x"), np.stack([0 * u, u], 1)) for name, u in (("re", U.T.real), ("im", U.T.imag))},
        {"x": X, "y": Y},
    )
    data.to_netcdf("a.nc", engine="h5netcdf")
    return "a.nc"


@pytest.mark.parametrize(
    "write",
    [
        lambda: npz(x=X, y=Y, u=U),
        lambda: npz(x=X, y=Y[::-1], re=U.real[:, ::-1], im=U.imag[:, ::-1]),
        lambda: npz(x=X[:, None], y=Y[None], density=abs(U) ** 2, phase=np.angle(U)),
        lambda: npz(x=np.append(X, 2), y=np.append(Y, 3), psi=np.pad(U, (0, 1), "wrap")),
        lambda: npz(t=[0, 1, 2], x=X, y=Y, u=np.stack([0 * U, 0 * U, U])),
        lambda: npz(":field,x=a,y=b,axes=yxc", a=X, b=Y, field=np.stack([U.T.real, U.T.imag], -1)),
        lambda: mat(X=MESH[0], Y=MESH[1], psi=U.T),
        lambda: text(ROWS[::-1], "x (um),y (um),Re psi,Im psi"),
        lambda: text(ROWS, options=":x=1,y=2,re=3,im=4"),
        netcdf,
    ],
)
def test_a_state_is_read_with_its_grid(write):
    with silence():
        state = snls.io.read_state(write(), (8, 12))
    assert state.grid == GRID
    assert gap(state.u, U) < 1e-15


@hypothesis.settings(suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(st.lists(st.integers(8, 10), min_size=2, max_size=3))
def test_the_grid_that_is_asked_for_decides_what_an_array_is(shape):
    np.save("a.npy", u := snls.initial.rough(snls.Grid(shape)).numpy())
    one, many = snls.io.read_state("a.npy", shape), snls.io.read_state("a.npy", shape[1:])
    assert (one.grid.shape, many.grid.shape) == (tuple(shape), tuple(shape[1:]))
    assert np.array_equal(one.u, u)
    assert np.array_equal(many.u, u)
    assert len(shape) == 3 or snls.io.read_state("a.npy").grid.ndim == 1


def test_fields_potentials_sources_bases_and_spectra():
    both = np.stack([U, 2 * U])
    for arrays in ({"u": both}, {"Ex": U, "Ey": 2 * U}):
        assert gap(snls.io.read_state(npz(x=X, y=Y, **arrays), length=(4, 3), fields=2).u, both) == 0
    wave = snls.io.read_state(npz(u=U.real, u_t=U.imag), (8, 12), fields=snls.Wave.components, real=True)
    assert gap(wave.u, [U.real, U.imag]) == 0
    assert gap(snls.io.read_potential(text(U.real), GRID), U.real) == 0
    assert gap(snls.io.read_source(npz(F=U), GRID), U) == 0
    assert gap(snls.io.read_matrix(npz(basis=both.real), GRID), both.real) == 0
    assert gap(snls.io.read_spectrum(npz(variance=abs(U) ** 2), GRID), abs(U)) < 1e-15
    with pytest.warns(snls.AmbiguityWarning, match="continued periodically"):
        assert gap(snls.io.read_potential(npz(x=X + 1, y=Y, V=np.roll(U.real, -2, 0), u=U), GRID), U.real) == 0


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (
            lambda: npz(u=U.T),
            r"has shape \(12, 8\), but must end in the grid's shape \(8, 12\). Its axes are swapped.*axes=yx",
        ),
        (lambda: npz(x=X, y=Y, u=U.T), r"\(12, 8\), but .* \(8, 12\). Its axes are swapped"),
        (lambda: npz(u=U[0]), r"\(12,\), but .* \(8, 12\). An axis is missing"),
        (lambda: npz(u=np.pad(U, ((0, 1), (0, 0)))), r"Along x: It has 9 points.* \(9, 12\), and the grid \(8, 12\)"),
        (lambda: npz(x=Y, y=X, u=U), r"Its x has shape \(12,\), but its values have shape \(8, 12\)"),
        (lambda: npz(x=X, u=U), "no y beside its other coordinates"),
        (lambda: npz(x=X, y=Y**2, u=U), "Along y: .*not evenly spaced"),
        (lambda: npz(x=X, y=Y), "only coordinates"),
        (lambda: npz(u=np.ones((2, 3, 8, 12))), "Name their axes"),
        (lambda: npz(":axes=xx", u=U), "a letter for each axis"),
        (lambda: npz(u=np.where(Y[3] == Y, np.nan, U)), r"NaN or infinity at index \(0, 3\)"),
        (lambda: text(ROWS[1:], "x,y,re,im"), "95 rows do not hold each combination"),
        (lambda: text(ROWS[:, 2:], "re,im"), "needs the columns x, y"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_its_cause(write, cause):
    with pytest.raises(ValueError, match=cause):
        snls.io.read_state(write(), (8, 12))


def test_a_title_that_a_spreadsheet_has_padded_is_no_header():
    source = text(U.real, "Beam profile" + "," * (U.shape[1] - 1))
    assert np.array_equal(snls.io.read_state(source, n=U.shape).u, U.real)


@pytest.mark.parametrize("layout", ["stxy", "ytxs"])
def test_snapshots_bring_their_potential(layout):
    grid, t = snls.Grid((8, 8), (4, 3), (-2, 0)), np.arange(3) / 10
    u, (x, y) = snls.initial.rough(grid, samples=6).numpy().reshape(2, 3, 8, 8), (axis.x.numpy() for axis in grid.axes)
    potential = x[:, None] + y**2
    stored = {"u": np.einsum(f"stxy->{layout}", u[:, :, ::-1]), "t": t, "x": x[::-1], "y": y}
    stored["V"] = np.einsum(f"xy->{layout.replace('s', '').replace('t', '')}", potential[::-1])
    found = snls.io.read_trajectories(npz(f":axes={layout}", **stored), dimensions=2)
    assert (found.grid, found.u.tolist(), found.potential.tolist()) == (grid, u.tolist(), potential.tolist())
    for wrong, cause in ((u[0].real, r"must be V\(x, y\)"), (1j * potential, "must be real"), (potential[:5], "shape")):
        with pytest.raises(ValueError, match=cause):
            snls.io.read_trajectories(npz(f":axes={layout}", **stored | {"V": wrong}), dimensions=2)
