from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.io import read_state
from snls_torch.io.formats import text as text_reader
from tests.support import gap, silence

GRID = snls.Grid(8)
U, X = snls.initial.rough(GRID).numpy(), GRID.x.numpy()
LITERALS = ["{re}{im:s}j", "({re}{im:s}j)", "{re}{im:s}i", "{re} {sign} {size}i", "{re} {sign} {size}*I"]


def read_text(folder, text, encoding="utf-8", **hints):
    path = folder / "state.txt"
    path.write_bytes(text.encode(encoding))
    return read_state(path, **hints)


def rows(form, *columns):
    return "".join(form.format(*values) + "\n" for values in zip(*columns, strict=True))


@settings(max_examples=300)
@given(
    n=st.integers(5, 20),
    seed=st.integers(0, 999),
    marks=st.sampled_from([(s, d) for s in (",", ", ", ";", "\t", " ", "   ", "|") for d in ".," if d not in s]),
    literal=st.sampled_from([None, None, None, *LITERALS]),
    style=st.sampled_from([".17g", ".16e", ".16E", ".17f"]),
    length=st.sampled_from([None, 2 * np.pi, 40.0, 7.3]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([None, "Mesure n° 3", "# made by a script, 1.5 of them", "% theta"]),
    header=st.booleans(),
    repeated=st.booleans(),
)
def test_any_state_in_any_dialect(
    tmp_path_factory, n, seed, marks, literal, style, length, encoding, newline, title, header, repeated
):
    (separator, decimal), u = marks, snls.initial.rough(snls.Grid(n), 0.5, seed=seed).numpy()

    def number(value, sign=""):
        return f"{value:{sign}{style}}".replace(".", decimal)

    lines = [title] if title else []
    if header:
        lines.append(separator.join(["x"] * bool(length) + (["u"] if literal else ["real", "imag"])))
    for j in range(n + repeated):
        z = u[j % n]
        parts = {
            "re": number(z.real),
            "im": number(z.imag, "+"),
            "sign": "-+"[int(z.imag > 0)],
            "size": number(abs(z.imag)),
        }
        cells = [literal.format(**parts)] if literal else [number(z.real), number(z.imag)]
        lines.append(separator.join(([number(j * length / n)] if length else []) + cells))
    state = read_text(tmp_path_factory.getbasetemp(), newline.join(lines), encoding)
    assert state.u.shape == (n,)
    assert gap(state.u, u) < 1e-15
    assert state.length == length


@pytest.mark.parametrize(
    "text",
    [
        "{" + ", ".join(f"{z.real:.16f}` + {z.imag * 10:.16f}*^-1*I".replace("+ -", "- ") for z in U) + "}",
        "{" + ",\n ".join(f"{{{x}, {z.real}, {z.imag}}}" for x, z in zip(X, U, strict=True)) + "}",
        "{" + ", ".join(f"Complex[{z.real}, {z.imag}]" for z in U) + "}",
        rows('"{} + {}*I"', U.real, U.imag).replace("+ -", "- "),
        "u0 = [" + ";".join(f"{z.real}{z.imag:+}i" for z in U) + "];",
        ",".join(f"{z.real}{z.imag:+}i" for z in U),
        np.array2string(U, precision=17),
        str(U.tolist()),
        rows("({},{})", U.real, U.imag),
        rows("{:.16E} {:.16E}", U.real, U.imag).replace("E", "D"),
        rows(" ( {:.16E} , {:.16E} )", U.real, U.imag).replace("E", "D"),
        rows("{:.16e} + {:.16e}im", U.real, U.imag).replace("e", "f").replace("+ -", "- "),
        "ComplexF32[" + ", ".join(f"{z.real}f0 + {z.imag}f0im".replace("+ -", "- ") for z in U) + "]",
        "8\n" + rows("{}", U),
        "8\nx re im\n" + rows("{} {} {}", X, U.real, U.imag),
        "8 2\n" + rows("{} {}", U.real, U.imag),
        "# x,intensity,phase\n" + rows("{} {} {}", X, abs(U) ** 2, np.angle(U)),
        "x [m]  |u|^2 [W]  phase (deg)\n" + rows("{} {} {}", X, abs(U) ** 2, np.angle(U, deg=True)),
        "# columns: phase position density\n# in SI units\n" + rows("{} {} {}", np.angle(U), X, abs(U) ** 2),
        '"x" "re" "im"\n' + rows('"{}" {} {} {}', range(1, 9), X, U.real, U.imag),
        "sep=;\nResults;;\n;;\nIm(u);x [m];Re(u)\n" + rows("{};{};{}", U.imag, X, U.real).replace(".", ",") + ";;\n",
        "Trial 2\nx,im,re,note\nm,V/m,V/m,\n" + rows("{},{},{},{}", X, U.imag, U.real, ["", "checked"] * 4),
        ",x,re,im\n" + rows("{},{},{},{}", range(8), X, U.real, U.imag),
        ",0,1\n" + rows("{},{},{}", range(8), U.real, U.imag),
        "# x abs phase\n" + rows("{} {} {}", X, abs(U), np.angle(U)),
        rows('"{}","{}"', U.real, U.imag).replace(".", ","),
        rows("{} {} {}", X[::-1], U.real[::-1], U.imag[::-1]).replace("-", "\u2212"),
        "\n".join(" ".join(map(str, row)) for row in (X, U.real, U.imag)),
    ],
)
def test_what_programs_write(tmp_path, text):
    state = read_text(tmp_path, text)
    assert state.grid == GRID
    assert gap(state.u, U) < 1e-14


@pytest.mark.parametrize(("start", "length"), [(0, 2 * np.pi), (-20, 40), (-np.pi, 2 * np.pi)])
@pytest.mark.parametrize(("points", "offset"), [(64, 0), (65, 0), (64, 0.5)])
@pytest.mark.parametrize("shape", [np.ones_like, lambda y: 1 / np.cosh(60 * y), lambda y: np.cos(2 * np.pi * y)])
def test_flat_and_symmetric_ends_with_rounded_x(tmp_path, start, length, points, offset, shape):
    y = (np.arange(points) + offset) / 64
    grid = read_text(tmp_path, rows("{:.5f},{:.9g}", start + length * y, shape(y - 0.5))).grid
    assert grid == snls.Grid(64, length, start + offset * length / 64)


CLEAN = rows("{},{},{}", X, U.real, U.imag).splitlines()


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "no numbers"),
        (["0.0,(0.4),1.0", *CLEAN[1:]], "Line 1: '.0.4.' is not"),
        (["x,re,im", *(line.rpartition(",")[0] + "," for line in CLEAN)], "only 2 of these columns"),
        (["x,F", *(line.partition(",")[0] + "," for line in CLEAN)], "only 1 of these columns"),
        (CLEAN[:3], "at least 4"),
        ([*CLEAN[:4], "3.14,oops,1", *CLEAN[5:]], "Line 5: 'oops' is not a number"),
        (["0.0,0.4x,1.0", *CLEAN[1:]], "Line 1: '0.4x'"),
        (["0.0,#N/A,1.0", *CLEAN[1:]], "Line 1: '#N/A'"),
        ([*CLEAN[:7], "5.49,0.3"], "Line 8 has 2 values"),
        ([*CLEAN[:4], *CLEAN[5:]], "not evenly spaced"),
        ([*CLEAN[:7], "5.4978,nan,0"], "NaN"),
        (["1,5", "2,25", "7,75", "3,5"], "decimal commas or commas between"),
        (["0 0.5 0.1", "1 0.2 0.1", "2 0.7 0.3", "3 0.1 0.9"], "x or row numbers"),
        (["1.0", "2.0", "3.0", "3.0", "2.0", "1.0"], "n = 6 to keep it or n = 5"),
        (["8", *"12435768"], "FILE:skip=0 for a value, or FILE:skip=N"),
        (["0,1", *rows("{},{}", U.real, U.imag).splitlines()], "skip=0 for values, or FILE:skip=1"),
        (["n/a", *map(str, U.real)], "Line 1: 'n/a'"),
        (["1.0e-03 *", "0.1", "0.2", "0.4", "0.3"], "screen display"),
    ],
)
def test_damaged_and_ambiguous_text_names_the_cause(tmp_path, lines, cause):
    with pytest.raises(ValueError, match=f"state.txt: .*{cause}"):
        read_text(tmp_path, "\n".join(lines))


def test_a_lone_x_is_the_field_but_a_lone_grid_is_doubted(tmp_path):
    with pytest.warns(snls.AmbiguityWarning, match="only a grid, x"):
        assert gap(read_text(tmp_path, "x\n" + rows("{}", X)).u, GRID.x) < 1e-15
    np.savez(tmp_path / "states.npz", x=(states := snls.initial.rough(GRID, samples=5).real).numpy())
    with silence():
        assert gap(read_state(f"{tmp_path / 'state.txt'}:x").u, GRID.x) < 1e-15
        assert gap(read_text(tmp_path, "x\n" + rows("{}", U.real)).u, U.real) < 1e-15
        assert gap(read_state(tmp_path / "states.npz").u, states) < 1e-15


def test_what_the_caller_knows_settles_doubts_but_may_not_contradict(tmp_path):
    assert read_text(tmp_path, "1.0\n2.0\n3.0\n3.0\n2.0\n1.0", n=6).u.shape == (6,)
    with pytest.raises(ValueError, match="8 points, but n = 16"):
        read_text(tmp_path, "\n".join(CLEAN), n=16)
    with pytest.raises(ValueError, match=r"length 6\.28.*not 10"):
        read_text(tmp_path, "\n".join(CLEAN), length=10.0)


@settings(max_examples=200)
@given(st.text('0123456789.,;+-eijI \n\t(){}[]#"x/*^`', max_size=60))
def test_any_text_gives_a_state_or_an_error_of_ours(tmp_path_factory, text):
    try:
        outcome = str(read_text(tmp_path_factory.getbasetemp(), text).u.isfinite().all())
    except ValueError as error:
        outcome = str(error)
    assert outcome == "tensor(True)" or ("state.txt: " in outcome and "cut short (" not in outcome)


@pytest.mark.parametrize(
    ("n", "length", "origin", "style"),
    [(64, 2 * np.pi, 0, ".2f"), (128, 25, -12.5, ".1f"), (128, 40, -20, ".3g"), (256, 2 * np.pi, -np.pi, ".2f")],
)
def test_an_axis_rounded_to_a_few_digits_is_read_and_a_missing_row_is_not(tmp_path, n, length, origin, style):
    grid = snls.Grid(n, length, origin)
    u = snls.initial.rough(grid).numpy()
    lines = ["x,re,im", *rows(f"{{:{style}}},{{}},{{}}", grid.x.numpy(), u.real, u.imag).splitlines()]
    assert read_text(tmp_path, "\n".join(lines)).grid == grid
    with pytest.raises(ValueError, match="not evenly spaced"):
        read_text(tmp_path, "\n".join(lines[: n // 2] + lines[n // 2 + 1 :]))


@settings(max_examples=150)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "|"]),
    top=st.sampled_from(["", "# x re im\n", "Trial 2\n\nim{0}x{0}re\n", "300\n", "300\nx{0}re{0}im\n", "\ufeff"]),
    fault=st.sampled_from(["", "", "#N/A{0}1{0}2", "1.5{0}2", "# a remark", "1.5{0}oops{0}3", "1.5{0}{0}3", "1,5"]),
    place=st.sampled_from([0, 1, 250, 300]),
)
def test_a_large_file_is_read_as_a_small_one(tmp_path_factory, separator, top, fault, place):
    lines = [separator.join(map(str, row)) for row in np.random.default_rng(0).normal(size=(300, 3))]
    lines.insert(place, fault.format(separator))
    path, outcomes = tmp_path_factory.getbasetemp() / "large.txt", []
    path.write_text(top.format(separator) + "\n".join(lines), encoding="utf-8")
    for threshold in (0, 2**30):
        with mock.patch.object(text_reader, "PLAIN_BYTES", threshold):
            try:
                values, names = text_reader.read_table(path)
                outcomes.append((values.tolist(), names))
            except ValueError as error:
                outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


def test_plain_numbers_are_left_to_numpy(tmp_path):
    grid = snls.Grid(4096, 40, -20)
    u = snls.initial.rough(grid).numpy()
    with mock.patch.object(text_reader, "read_text", side_effect=AssertionError("the slow reader")):
        state = read_text(tmp_path, "4096\nx im re\n" + rows("{} {} {}", grid.x.numpy(), u.imag, u.real))
    assert (state.grid, gap(state.u, u)) == (grid, 0)
