"""Files with several fields."""

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import snls_torch as snls
from tests.support import gap, silence

GRID = snls.Grid(16, 8.0, -4.0)
X = GRID.x.numpy()
Z = snls.initial.rough(snls.CoupledSNLS(GRID), samples=3).numpy()
(A, B), (U, P) = Z[0], Z[0].real
WAVE = {"fields": snls.Wave.components, "real": True}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, *columns):
    np.savetxt("a.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    return "a.csv"


def arrays(**named):
    np.savez("a.npz", **named)
    return "a.npz"


def matlab(**named):
    scipy.io.savemat("a.mat", named)
    return "a.mat"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (lambda: arrays(x=X, u=Z[0]), Z[0]),
        (lambda: arrays(x=X, u=Z[0].T), Z[0]),
        (lambda: arrays(x=X, u=Z), Z),
        (lambda: arrays(x=X, t=[0, 1, 2], u=Z), Z[-1]),
        (lambda: arrays(x=X, u=Z[:2].transpose(1, 0, 2)) + ":axes=fsx", Z[:2]),
        (lambda: arrays(x=X, re=Z.real, im=Z.imag), Z),
        (lambda: arrays(x=X, u=A, v=B), Z[0]),
        (lambda: arrays(x=X, u0=A, v0=B), Z[0]),
        (lambda: arrays(x=X, psi2=Z[:, 1], psi1=Z[:, 0]), Z),
        (lambda: matlab(T=X, Ay=B, Ax=A, dx=0.5), Z[0]),
        (lambda: arrays(x=X, pump=A, probe=B) + ":probe+pump", Z[0, ::-1]),
        (lambda: arrays(x=X, u=A) + ":0+u", [0 * A, A]),
        (lambda: table("x,re1,im1,re2,im2", X, A.real, A.imag, B.real, B.imag), Z[0]),
        (lambda: table("tau,Re(Ex),Re(Ey),Im(Ex),Im(Ey)", X, A.real, B.real, A.imag, B.imag), Z[0]),
        (
            lambda: table("x,power_x,phase_x,power_y,phase_y", X, abs(A) ** 2, np.angle(A), abs(B) ** 2, np.angle(B)),
            Z[0],
        ),
        (lambda: table("", X, A, B), Z[0]),
        (lambda: table("", X, A.real, A.imag, B.real, B.imag) + ":x=1,re=2+4,im=3+5", Z[0]),
    ],
)
def test_two_complex_fields(source, expected):
    with silence():
        state = snls.io.read_state(source(), fields=2)
    assert (state.grid, state.u.shape) == (GRID, np.shape(expected))
    assert gap(state.u, expected) < 1e-14


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (lambda: table("x,u,p", X, U, P), [U, P]),
        (lambda: table("x,du/dt,u (m)", X, P, U), [U, P]),
        (lambda: table("", X, U, P), [U, P]),
        (lambda: table("x,u,u_t", np.r_[X, 4], np.r_[U, U[0]], np.r_[P, P[0]]), [U, P]),
        (lambda: table("t,x,u,v", np.repeat([0, 1], 16), np.r_[X, X], np.r_[P, U], np.r_[U, P]), [U, P]),
        (lambda: table("x,u", X, U) + ":u+0", [U, 0 * U]),
        (lambda: matlab(x=X, u0=U, v0=P), [U, P]),
        (lambda: arrays(x=X, u=np.fft.ifft(np.fft.fft([U, P]))), [U, P]),
    ],
)
def test_a_wave_and_its_velocity(source, expected):
    with silence():
        state = snls.io.read_state(source(), **WAVE)
    assert (state.grid, state.u.is_complex()) == (GRID, False)
    assert gap(state.u, expected) < 1e-14


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.permutations(range(3)), st.integers(2, 5), st.integers(2, 5))
def test_named_dimensions_may_come_in_any_order(order, samples, fields):
    values = np.random.default_rng(0).normal(size=(samples, fields, 16)) * (1 + 2j)
    with h5py.File("a.h5", "w") as file:
        file["x"], file["u"] = X, values.transpose(order)
        for axis, index in enumerate(order):
            file["u"].dims[axis].label = ("sample", "polarization", "x")[index]
    with silence():
        assert np.array_equal(snls.io.read_state("a.h5", fields=fields).u, values)


def test_axes_of_one_length_are_read_with_a_warning():
    with pytest.warns(snls.AmbiguityWarning, match="axes=sfx"):
        assert np.array_equal(snls.io.read_state(arrays(x=X, u=Z[:2]), fields=2).u, Z[:2])


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (lambda: arrays(x=X, u=Z[:, 0]), {"fields": 2}, r"shape \(3, 16\), but the equation has the 2 fields"),
        (lambda: arrays(x=X, u1=A, u2=B, u3=A), {"fields": 2}, "the 3 fields u1, u2, u3.*Set fields to 3"),
        (lambda: arrays(x=X, u1=A, u2=B, Ex=A, Ey=B), {"fields": 2}, r"FILE:u1\+u2 .* FILE:Ex\+Ey"),
        (lambda: arrays(x=X, a=A, b=B) + ":a+b+a", {"fields": 2}, "names 3 fields"),
        (lambda: arrays(x=X, u=A, v=Z[:, 1]), {"fields": 2}, "fields differ"),
        (lambda: arrays(x=X, u=A) + ":0+0", {"fields": 2}, "At least one"),
        (lambda: table("x,re,im", X, A.real, A.imag), {"fields": 2}, "has the 2 fields"),
        (lambda: table("", X, A.real, A.imag, B.real, B.imag), {"fields": 2}, r"re=2\+4,im=3\+5"),
        (lambda: table("x,re1,im1,re2", X, U, P, U), {"fields": 2}, r"not whole fields.*re=re1\+re2"),
        (lambda: table("x,u", X, U), WAVE, "0 is a zero field"),
        (lambda: arrays(x=X, u=Z[0]), WAVE, "complex, but the equation is real"),
        (lambda: table("", X, U, P), {"real": True}, "FILE:x=1,u=2"),
    ],
)
def test_what_is_unclear_or_does_not_fit_is_refused(source, options, cause):
    with pytest.raises(ValueError, match=cause):
        snls.io.read_state(source(), **options)
