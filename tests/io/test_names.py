"""Names and headers decide what a file holds. Where they leave two readings, the error says how to choose."""

import logging
import re
import warnings

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.io import read_matrix, read_potential, read_spectrum, read_state, read_trajectories
from snls_torch.io.pictures import plots
from tests.support import arrays_in, gap, silence

GRID = snls.Grid(16, 16, -8)
X, U = GRID.x.numpy(), snls.initial.rough(GRID).numpy()
T = np.array([0, 0.1, 0.25, 0.3, 0.4])
HISTORY = U * np.exp(1j * T[:, None])


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_csv(path, columns):
    np.savetxt(path, np.column_stack([*columns.values()]), delimiter=",", header=",".join(columns), comments="")


def save_workbook(path, columns):
    book = openpyxl.Workbook()
    for row in (["A measurement"], [], list(columns), *np.column_stack([*columns.values()]).tolist()):
        book.active.append([str(cell) if isinstance(cell, complex) else cell for cell in row])
    book.create_sheet("notes").append(["nothing here"])
    book.create_sheet("cover").append(["version", 2])
    book.save(path)


def save_octave(path, arrays, newline=None):
    with open(path, "w", newline=newline) as file:
        file.write("# Created by Octave\n# name: label\n# type: string\n# elements: 1\n# length: 1\na\n\n")
        for name, values in arrays.items():
            rows, kind = np.atleast_2d(values), "complex matrix" if np.iscomplexobj(values) else "matrix"
            file.write(f"# name: {name}\n# type: {kind}\n# rows: {len(rows)}\n# columns: {rows.shape[1]}\n")
            form = " ({0.real},{0.imag})" if np.iscomplexobj(values) else " {}"
            file.write("".join("".join(map(form.format, row)) + "\n" for row in rows) + "\n\n")


TABLES = {"a.csv": save_csv, "a.xlsx": save_workbook}
ARRAYS = {"a.npz": lambda path, arrays: np.savez(path, **arrays), "a.txt": save_octave}
WRITERS = TABLES | ARRAYS
FORMS = {
    "u": lambda u: [u],
    "psi": lambda u: [u],
    "re im": lambda u: [u.real, u.imag],
    "psi_imag psi_real": lambda u: [u.imag, u.real],
    "fieldRe fieldIm": lambda u: [u.real, u.imag],
    "amplitude phase": lambda u: [abs(u), np.angle(u)],
    "intensity phase": lambda u: [abs(u) ** 2, np.angle(u)],
    "Q I": lambda u: [u.imag, u.real],
    "I phi": lambda u: [abs(u) ** 2, np.angle(u)],
    "amplitude_squared theta": lambda u: [abs(u) ** 2, np.angle(u)],
    "re im re_err im_err": lambda u: [u.real, u.imag, 0.1 * u.real, 0.1 * u.imag],
    "phase_deg density": lambda u: [np.angle(u, deg=True), abs(u) ** 2],
}
UNKNOWN_FORMS = {"u v": FORMS["re im"], "p w": FORMS["amplitude phase"], "A foo": FORMS["re im"]}


def saved(name, variables):
    WRITERS[name](name, variables)
    return name


def offered(error):
    """The options that a question offers."""
    return re.findall(r"FILE:(\S+) for", str(error))


@settings(max_examples=200)
@given(
    file=st.sampled_from(list(WRITERS)),
    form=st.sampled_from([*FORMS, *UNKNOWN_FORMS]),
    axis=st.sampled_from(["x", "X", "tau", "T", "t", "position", "xs", "z", "zeta"]),
    potential=st.booleans(),
    order=st.randoms(use_true_random=False),
    origin=st.sampled_from([0, -8, 3.25]),
)
def test_any_spelling_gives_the_state_or_a_question(tmp_path_factory, file, form, axis, potential, order, origin):
    grid, path = snls.Grid(16, 16, origin), tmp_path_factory.getbasetemp() / file
    items = [(axis, grid.x.numpy()), *zip(form.split(), (FORMS | UNKNOWN_FORMS)[form](U), strict=True)]
    items += [("V", X**2)] * potential
    order.shuffle(items)
    WRITERS[file](path, dict(items))
    if form in FORMS and axis != "zeta":
        with silence():
            state = read_state(path)
        assert (state.grid, gap(state.u, U) < 1e-14) == (grid, True)
        return
    with pytest.raises(ValueError, match="FILE:") as question:
        read_state(path)
    assert len(offered(question.value)) >= 2


@settings(max_examples=100)
@given(
    file=st.sampled_from(list(WRITERS)),
    names=st.sampled_from(["u x t", "uu x tt", "usol x ts", "psi xs tspan", "A T Z", "At t Z", "E tau z", "u x z"]),
    transposed=st.booleans(),
    order=st.permutations(range(5)),
)
def test_a_history_is_a_trajectory_and_ends_in_a_state(tmp_path_factory, file, names, transposed, order):
    (u, x, t), path = names.split(), tmp_path_factory.getbasetemp() / file
    values, mesh = HISTORY[order], np.meshgrid(X, T[order])
    values, *mesh = (array.T if transposed else array for array in (values, *mesh))
    long_table = {t: mesh[1].ravel(), x: mesh[0].ravel(), "re": values.real.ravel(), "im": values.imag.ravel()}
    WRITERS[file](path, long_table if file in TABLES else {u: values, x: X, t: T[order]})
    with silence():
        state, trajectories = read_state(path), read_trajectories(path)
    assert (state.grid, trajectories.grid) == (GRID, GRID)
    assert max(gap(state.u, HISTORY[-1]), gap(trajectories.u, HISTORY[None]), gap(trajectories.t, T)) < 1e-14


SQUARE = U * np.exp(1j * np.arange(16))[:, None]


@pytest.mark.parametrize(
    ("file", "variables", "option", "expected"),
    [
        ("a.csv", {"x": X, "u": U.real, "v": U.imag}, "re=u,im=v", U),
        ("a.npz", {"x": X, "u": U.real, "v": U.imag}, "u", U.real),
        ("a.csv", {"x": X, "intensity": abs(U) ** 2}, "intensity=intensity", abs(U)),
        ("a.csv", {"x": X, "a1": U.real, "b1": U.imag}, "re=a1,im=b1", U),
        ("a.csv", {"zeta": X, "psi": U}, "x=zeta", U),
        ("a.npz", {"zeta": X, "psi": U}, "x=zeta", U),
        ("a.npz", {"x": X, "t": np.arange(16.0), "u": SQUARE.T}, "axes=xt", SQUARE[-1]),
        ("a.npz", {"x": X, "clock": T, "u": HISTORY}, "t=clock", HISTORY[-1]),
        ("a.npz", {"x": X, "clock": T, "u": HISTORY}, "t=none", HISTORY),
        ("a.npz", {"t": X, "z": T, "u": HISTORY}, "x=t,t=z", HISTORY[-1]),
        ("a.npz", {"t": X, "u": HISTORY}, "x=t", HISTORY),
        ("a.npz", {"x": X, "u": np.c_[U.real, U.imag]}, "axes=xc", U),
        ("a.npz", {"x": X, "u": np.array([U.real, U.imag])}, "axes=sx", [U.real, U.imag]),
        ("a.npz", {"tall": np.c_[U.real, U.imag, abs(U), np.angle(U)]}, "re=1,im=2", U),
        ("a.npz", {"long": np.c_[T.repeat(16), np.tile(X, 5), HISTORY.ravel()]}, "t=1,x=2,u=3", HISTORY[-1]),
        ("a.npz", {"tall": HISTORY.T}, "axes=xs", HISTORY),
        ("a.npz", {"table": np.c_[X, U.real, U.imag, abs(U)]}, "x=1,re=2,im=3", U),
    ],
)
def test_a_question_offers_the_option_that_answers_it(file, variables, option, expected):
    with pytest.raises(ValueError, match="FILE:") as question:
        read_state(saved(file, variables))
    assert option in offered(question.value)
    with silence():
        u = read_state(f"{file}:{option}").u
    assert (u.shape, gap(u, expected) < 1e-14) == (np.shape(expected), True)


@pytest.mark.parametrize(
    ("file", "variables", "doubt"),
    [
        ("a.csv", {"x": X, "y": abs(U)}, "The name y is unknown"),
        ("a.csv", {"x": X, "abs": abs(U), "phase": np.angle(U, deg=True) + 90 * X}, "If it is in degrees"),
        ("a.npz", {"x": X, "t": np.arange(6.0), "u": HISTORY}, "fits no axis"),
        ("a.npz", {"u": np.array([U.real, U.imag])}, "two real rows"),
        ("a.npz", {"u": np.tile(U, (20, 1))}, "Each row is read as a state"),
    ],
)
def test_a_likely_reading_with_a_doubt_is_taken_with_a_warning(file, variables, doubt):
    with pytest.warns(snls.AmbiguityWarning, match=doubt):
        read_state(saved(file, variables))


def test_modes_decibels_and_a_spacing():
    with pytest.raises(ValueError, match="may hold modes"):
        read_state(saved("a.csv", {"k": X, "re": U.real, "im": U.imag}))
    with pytest.raises(ValueError, match="no name says"):
        read_state(saved("a.csv", {"x": X, "power (dBm)": abs(U), "phase": np.angle(U)}))
    assert read_state(saved("a.npz", {"dx": 0.5, "u": U})).length == 8


def test_a_square_batch_has_a_state_in_each_row_and_says_so():
    with pytest.warns(snls.AmbiguityWarning, match=r"a\.npz: .*axes=xs"):
        assert gap(read_state(saved("a.npz", {"x": X, "u": SQUARE})).u, SQUARE) == 0


def test_a_mesh_a_table_of_samples_and_a_table_with_a_row_missing():
    x, t = np.meshgrid(X, T)
    assert gap(read_state(saved("a.npz", {"X": x, "T": t, "u": HISTORY})).u, HISTORY[-1]) == 0
    sample, t, x = (axis.ravel() for axis in np.meshgrid([0, 1], T, X, indexing="ij"))
    table = {"sample": sample, "t": t, "x": x, "u": np.array([HISTORY, 2 * HISTORY]).ravel(), "V": x**2}
    found = read_trajectories(saved("a.csv", table))
    assert gap(found.u, [HISTORY, 2 * HISTORY]) + gap(found.potential, X**2) == 0
    with pytest.raises(ValueError, match="159 rows do not hold each combination of 2 values of sample"):
        read_state(saved("a.csv", {name: column[1:] for name, column in table.items()}))


def long_table(potential):
    t, x = (axis.ravel() for axis in np.meshgrid(T, X, indexing="ij"))
    return saved("a.csv", {"t": t, "x": x, "re": HISTORY.real.ravel(), "im": HISTORY.imag.ravel(), potential: x**2})


@pytest.mark.parametrize("options", ["", ":re=3,im=4"])
@pytest.mark.parametrize("name", ["V", "V (eV)", "V(x)", "Potential [J]"])
def test_snapshots_bring_a_potential_with_a_unit(name, options):
    found = read_trajectories(f"{long_table(name)}{options}")
    assert gap(found.u[0], HISTORY) + gap(found.potential, X**2) == 0


@pytest.mark.parametrize("name", ["v", "trap", "potential_energy"])
def test_what_may_be_the_potential_of_snapshots_is_not_dropped_silently(name):
    with pytest.warns(snls.AmbiguityWarning, match=f"Its {name} is not read.*name it V"):
        assert read_trajectories(long_table(name)).potential is None


@pytest.mark.parametrize("classic", [True, False])
def test_netcdf_is_unpacked_and_its_dimensions_tell_the_axes(classic):
    packed = {
        name: np.rint((part.T - 1) * 1e8).astype("i4") for name, part in (("re", SQUARE.real), ("im", SQUARE.imag))
    }
    attributes = {"scale_factor": np.float64(1e-8), "add_offset": np.float64(1), "_FillValue": np.int32(-7)}

    def save():
        with scipy.io.netcdf_file("a.nc", "w") if classic else h5py.File("a.nc", "w") as file:
            for name, values in {"x": X, "time": np.arange(16.0), **packed}.items():
                dims = ("x", "time") if name in packed else (name,)
                if classic:
                    _ = name in packed or file.createDimension(name, 16)
                    (variable := file.createVariable(name, values.dtype, dims))[:] = values
                    variable._attributes.update(attributes if name in packed else {})
                elif name in packed:
                    file.create_dataset(name, data=values).attrs.update(attributes)
                    for axis, dim in zip(file[name].dims, dims, strict=True):
                        axis.attach_scale(file[dim])
                else:
                    file.create_dataset(name, data=values).make_scale(name)
        return "a.nc"

    state = read_state(save())
    assert (state.grid, gap(state.u, SQUARE[-1]) < 1e-7) == (GRID, True)
    packed["re"][3, -1] = -7
    with pytest.raises(ValueError, match=r"NaN or infinity at index \(3,\)"):
        read_state(save())


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_octave_text_with_any_line_ending(newline):
    save_octave("a.txt", {"x": X, "u": U}, newline)
    assert gap(read_state("a.txt").u, U) < 1e-14


def test_a_state_that_is_read_as_a_potential_gets_a_warning():
    with pytest.warns(snls.AmbiguityWarning, match="no V, so u is read as the potential"):
        snls.io.read_potential(saved("a.npz", {"x": X, "u": X**2}), GRID)
    with silence():
        assert gap(snls.io.read_potential(saved("a.npz", {"x": X, "U": X**2}), GRID), X**2) < 1e-14


def test_one_sheet_of_several_and_options_that_are_wrong():
    book = openpyxl.load_workbook(saved("a.xlsx", {"x": X, "re": U.real, "im": U.imag}))
    book["notes"].append([1, 2, 3, 4])
    book.save("a.xlsx")
    assert gap(read_state("a.xlsx:sheet=Sheet").u, U) < 1e-14
    for options, cause in [
        ("", "FILE:sheet=Sheet .* FILE:sheet=notes"),
        (":sheet=none", "no sheet 'none'"),
        (":shet=Sheet", "'shet=Sheet' is no option"),
        (":sheet=Sheet,x=9", "no column '9'"),
        (":sheet=Sheet,re=re,phase=im", "not re and phase"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_state(f"a.xlsx{options}")


@pytest.mark.parametrize("file", WRITERS)
def test_a_state_and_a_potential_in_one_file(file):
    saved(file, {"x": X, "psi": abs(U), "V": X**2})
    with silence():
        assert gap(read_state(file).u, abs(U)) + gap(read_potential(file, GRID), X**2) < 1e-14


def test_coefficients_are_aligned_by_their_x():
    def wave(x):
        return np.sin(np.pi * x / 8)

    x = X + 3
    with pytest.warns(snls.AmbiguityWarning, match="starts at -5 and the grid at -8"):
        assert gap(read_potential(saved("a.csv", {"x": x, "V": wave(x)}), GRID), wave(X)) < 1e-14
    assert gap(read_potential("a.csv:x=none", GRID), wave(x)) < 1e-14
    with warnings.catch_warnings(action="ignore"):
        basis = read_matrix(saved("a.csv", {"x": x, "e1": wave(x), "e2": wave(2 * x)}), GRID)
        covariance = read_matrix(saved("a.npz", {"x": x, "covariance": np.outer(wave(x), wave(x))}), GRID)
    assert gap(basis, [wave(X), wave(2 * X)]) + gap(covariance, np.outer(wave(X), wave(X))) < 1e-14
    with pytest.raises(ValueError, match=r"points do not meet.*x=none"):
        read_potential(saved("a.csv", {"x": X + 0.5, "V": X}), GRID)
    with pytest.raises(ValueError, match="5 potentials, not one"):
        read_potential(saved("a.npz", {"x": X, "t": T, "V": HISTORY.real}), GRID)


PHI = np.array([0, 0.5, 0.25, 0.125, 0, 0, 0, 0, 0])
MODES = np.arange(-3, 4)


@pytest.mark.parametrize(
    "text",
    [
        "mode,variance\n1,.25\n2,.0625\n3,.015625",
        "phi^2 m\n.25 1\n.0625 2\n.015625 3",
        '"","mode","phi"\n"1",1,.5\n"2",2,.25\n"3",3,.125',
        '"mode" "phi"\n"1" 3 .125\n"2" 2 .25\n"3" 1 .5',
        '"","x"\n' + "".join(f'"{i + 1}",{phi}\n' for i, phi in enumerate(PHI)),
        "k,phi\n" + "".join(f"{m * GRID.dk:.2f},{PHI[abs(m)]}\n" for m in MODES),
        "mode;phi\n" + "".join(f"{m};{PHI[abs(m)]}\n" for m in MODES),
    ],
)
def test_spectra(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with silence():
        assert np.array_equal(read_spectrum("a.csv", GRID), PHI)
    assert np.array_equal(read_spectrum(saved("a.npz", {"mode": MODES, "variance": PHI[abs(MODES)] ** 2}), GRID), PHI)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mode,phi,error\n1,,.1\n2,,.1", "names mode, phi, error, but only 2"),
        ("mode,phi\n1,\n2,", "names mode, phi, but only 1"),
        ("mode,variance\n1,\n2,", "names mode, variance, but only 1"),
        ("mode,phi\n1,n/a\n2,.5", "Line 2: 'n/a'"),
        ("mode phi\n1 NA\n2 .5", "Line 2: 'NA'"),
        ("mode,S\n1,.2\n2,.5", "FILE:phi=S for amplitudes, or FILE:variance=S"),
        ("f,phi\n1,.2\n2,.5", "mode=f for modes, or FILE:phi=phi,k=f"),
        ("mode,phi\n-1,.2\n1,.5", "even in k"),
        ("mode,phi\n1,.2\n1,.2", "distinct"),
        ("k,phi\n0.55,.2\n1.10,.5", "not multiples of"),
        ("mode,variance\n1,-.2\n2,.5", "negative"),
    ],
)
def test_a_doubtful_spectrum_names_the_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_spectrum("a.csv", GRID)


def test_a_command_says_what_it_read_and_keeps_the_origin_through_to_the_pictures(cli):
    cli.draws = True
    saved("a.npz", {"A": HISTORY.T, "T": X, "Z": T})
    saved("a.csv", {"x": X + 8, "V": np.cos(np.pi * (X + 8) / 8)})
    printed = cli("simulate --initial a.npz --potential a.csv --noise none --t-end 0.01 --out a")
    assert "read a.npz: u = A (16, 5) as (x, time); x = T (16,); t = Z (5,); the last of 5 times, 0.4; " in printed
    assert "n = 16, length 16, origin -8, 1 sample\nread a.csv: V = column V; x = column x; " in printed
    equation = snls.SNLS(GRID, potential=lambda x: (np.pi * x / 8).cos())
    assert gap(arrays_in("a")["final"][0], snls.solve(equation, HISTORY[-1], 0.01, 1e-3).final) < 1e-13
    assert np.array_equal(arrays_in("a")["x"], X)
    assert read_state("a").grid == read_trajectories("a").grid == GRID
    with snls.io.Run("a") as run:
        assert plots.picture(run, plots.draw_space_time).axes[0].get_xlim() == (-8.5, 7.5)
    cli("plot a")
    assert "origin -8" in cli.errors
    cli("simulate --initial a.npz --origin 0 --out b", fails="starts at x = -8, but origin = 0")
    cli("simulate --n 16 --length 16 --t-end 0 --out c --potential", saved("a.csv", {"x": X, "V": X**2}))
    assert np.array_equal(arrays_in("c")["potential"], arrays_in("c")["x"] ** 2)


def test_python_logs_what_it_read(caplog):
    with caplog.at_level(logging.INFO, "snls_torch.io"):
        state = read_state(saved("a.csv", {"tau": X, "intensity": abs(U) ** 2, "phase": np.angle(U)}))
    assert (state.u.shape, state.length) == ((16,), 16)
    assert "u = sqrt(column intensity) exp(i column phase); x = column tau" in caplog.text
