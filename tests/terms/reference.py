"""Each row of the wider NLS twice: as arguments of `SNLS`, and as NumPy for an integrator that shares no code."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import quad, solve_ivp

import snls_torch as snls
from snls_torch import terms

GRID = snls.Grid(32, origin=-1.0)
X, K, T_END = GRID.x.numpy(), GRID.k.numpy(), 0.25
U0 = torch.from_numpy(0.8 + 0.5 * np.exp(1j * X) + 0.2j * np.cos(X + 1))


class Row(NamedTuple):
    argument: str
    make: object  # gives the argument's value
    plain: object  # what `integrated` takes under the key
    key: str


def _raman(k, fraction=0.4, tau1=0.3, tau2=0.5):
    """From the response in time, by quadrature."""

    def delayed(s):
        return (tau1**2 + tau2**2) / (tau1 * tau2**2) * np.exp(-s / tau2) * np.sin(s / tau1)

    cosine, sine = (quad(delayed, 0, 20, weight=weight, wvar=k)[0] for weight in ("cos", "sin"))
    return 1 - fraction + fraction * (cosine - 1j * sine)


def _drive(t, x):
    return (0.7 - 0.4j) * torch.cos(x - 5 * t)


ROWS = {
    "d": Row("dispersion", lambda: -0.7, -0.7 * K**2, "omega"),
    "no dispersion": Row("dispersion", lambda: 0.0, 0 * K, "omega"),
    "omega": Row("dispersion", lambda: lambda k: k**2 - 0.2 * k**3 + k, K**2 - 0.2 * K**3 + K, "omega"),
    "lam(t)": Row("lam", lambda: lambda t: 1 + torch.sin(7 * t), lambda t: 1 + np.sin(7 * t), "lam"),
    "V(t, x)": Row("potential", lambda: lambda t, x: torch.cos(x - 3 * t), lambda t: np.cos(X - 3 * t), "potential"),
    "gain": Row("terms", lambda: terms.Damping(-0.6), -0.6, "decay"),
    "damping(k)": Row("terms", lambda: terms.Damping(lambda k: 0.3 * k**2 + 0.1 * k), 0.3 * K**2 + 0.1 * K, "decay"),
    "saturation": Row("terms", lambda: terms.Nonlinearity(lambda r: 3 * r / (1 + r)), lambda r: 3 * r / (1 + r), "f"),
    "quintic": Row("terms", lambda: terms.Quintic(-0.4), lambda r: -0.4 * r**2, "f"),
    "source": Row("terms", lambda: terms.Source((1 + 2j) * np.sin(X)), lambda t: (1 + 2j) * np.sin(X), "source"),
    "source(t, x)": Row("terms", lambda: terms.Source(_drive), lambda t: _drive(t, GRID.x).numpy(), "source"),
    "raman": Row("terms", lambda: terms.Raman(0.4, 0.3, 0.5), np.array([_raman(k) for k in K]), "response"),
    "steepening": Row("terms", lambda: terms.SelfSteepening(0.05), 1 - 0.05 * K, "weight"),
}
LOCAL = ("d", "lam(t)", "V(t, x)", "gain", "damping(k)", "saturation", "quintic", "source", "source(t, x)")
EVERYTHING = ("omega", *LOCAL[1:], "raman", "steepening")
COUPLING = np.array([[1.0, 0.4], [0.4, -0.5]])


def problem(names, coupled=False, noise=None):
    """The equation with these rows, and its initial state."""
    rows = [ROWS[name] for name in names]
    options = {row.argument: row.make() for row in rows if row.argument != "terms"}
    options |= {"terms": [row.make() for row in rows if row.argument == "terms"], "noise": noise}
    if coupled:
        return snls.CoupledSNLS(GRID, coupling=COUPLING, **options), torch.stack([U0, 0.7 * U0.roll(5).conj()])
    return snls.SNLS(GRID, **options), U0


@functools.cache
def integrated(names, coupled=False):
    """The state at `T_END`, by the method of lines."""
    start = problem(names, coupled)[1].numpy()

    def given(key, *default):
        return [ROWS[name].plain for name in names if ROWS[name].key == key] or default

    def filtered(symbol, u):
        return np.fft.ifft(symbol * np.fft.fft(u))

    def rate(t, u):
        u = u.reshape(start.shape)
        density = abs(u) ** 2
        felt = filtered(given("response", 1)[0], COUPLING @ density if coupled else density).real
        cubic = given("lam", lambda t: 1)[0](t) * filtered(given("weight", 1)[0], felt * u)
        potential = sum(f(density) for f in given("f")) + sum(V(t) for V in given("potential"))
        linear = filtered(-1j * given("omega", K**2)[-1] - sum(given("decay")), u)
        return (linear - 1j * (cubic + potential * u) + sum(F(t) for F in given("source"))).ravel()

    final = solve_ivp(rate, (0, T_END), start.ravel(), "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    return torch.from_numpy(final.reshape(start.shape))
