"""Each scheme on the further equations: against its definition, and its order and structure."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import snls_torch as snls
from tests import direct_sums as sums
from tests.equations.models import DISSIPATIVE, PAIRS, model, schemes_of
from tests.support import CATALOGUE, gap, rms, slope

MATRIX = np.array([[1.0, 0.3, -0.5], [0.3, 2.0, 0.7], [-0.5, 0.7, 0.0]])
KINDS = {  # the equation for a grid and a noise, and its sums for a grid, a step and a source
    "manakov": (lambda g, noise: snls.CoupledSNLS(g, -0.7, noise), lambda *a: sums.CoupledSums(*a, np.ones((2, 2)))),
    "coupled": (
        lambda g, noise: snls.CoupledSNLS(g, -0.7, noise, None, MATRIX, 3),
        lambda *a: sums.CoupledSums(*a, MATRIX),
    ),
    "kdv": (lambda g, noise: snls.KdV(g, -0.7, noise), sums.KdVSums),
    "wave": (lambda g, noise: snls.Wave(g, 1.3, -0.7, noise), lambda *a: sums.WaveSums(*a, 1.3)),
}
NOISES = {"manakov": snls.RealNoise, "coupled": snls.AdditiveNoise, "kdv": snls.AdditiveNoise, "wave": snls.RealNoise}
SHIPPED = [(name, scheme) for name, scheme in PAIRS if name in KINDS]


def assert_equals_direct_sum(name, scheme, n, length, dt, kind=None, backends=("torch", "fused"), drawn=True):
    grid = snls.Grid(n, length)
    noise = (kind or NOISES[name])(0.3 / (1 + np.arange(n // 2 + 1.0)))
    equation = KINDS[name][0](grid, noise)
    u = snls.initial.rough(equation, 1.0) + 0.1 * (-1) ** torch.arange(n)  # with a Nyquist mode
    record = snls.BrownianPath(3).record(grid, dt, dt, noise=noise, fields=equation.fields)
    copies = equation.fields if noise.additive else 1
    fields = [
        sums.noise_integrals(grid, noise, record.mapped(lambda z, a=a: z.chunk(copies, -1)[a])) for a in range(copies)
    ]
    forcing = [lambda f: np.squeeze([field(f) for field in fields]), lambda f: 0]
    w, source = forcing[:: -1 if noise.additive else 1]
    direct = KINDS[name][1](grid, dt, source)
    expected = sums.ifft(direct.flow(getattr(direct, scheme.replace("-", "_"))(sums.fft(u.numpy()), -0.7 * dt, w)))
    for backend in backends:
        path = snls.BrownianPath(3) if drawn else record
        assert gap(snls.solve(equation, u, dt, dt, CATALOGUE[scheme], path, backend=backend).final, expected) < 1e-12


@pytest.mark.parametrize(("n", "length"), [(7, 2 * np.pi), (16, 9.0)])
@pytest.mark.parametrize(("name", "scheme"), SHIPPED)
def test_a_step_equals_its_direct_sum(name, scheme, n, length):
    for dt in (1e-9, 1e-4, 0.05):
        assert_equals_direct_sum(name, scheme, n, length, dt)


@pytest.mark.parametrize(
    ("name", "scheme", "kind"),
    [
        ("manakov", "gauss-splitting", snls.ComplexNoise),
        ("manakov", "gauss-splitting", lambda phi: snls.AdditiveNoise(phi, complex=True)),
        ("coupled", "strang", snls.AdditiveNoise),
        ("kdv", "gauss-splitting", snls.AdditiveNoise),
        ("wave", "gauss-splitting", snls.AdditiveNoise),
    ],
)
def test_other_noises_from_a_record_equal_the_direct_sum(name, scheme, kind):
    assert_equals_direct_sum(name, scheme, 16, 7.0, 0.02, kind, drawn=False)


@pytest.mark.parametrize(("name", "scheme"), [("manakov", "strang"), ("kdv", "midpoint"), ("wave", "strang")])
def test_a_size_of_100_equals_its_direct_sum(name, scheme):
    assert_equals_direct_sum(name, scheme, 100, 30.0, 1e-3)


@settings(max_examples=15)
@given(st.sampled_from(SHIPPED), st.integers(4, 14), st.floats(4, 40), st.floats(-10, -1.7))
def test_any_grid_and_step_equal_the_direct_sum(pair, n, length, power):
    assert_equals_direct_sum(*pair, n, length, 10**power, backends=["torch"])


@pytest.mark.parametrize("scheme", schemes_of("manakov"))
def test_polarization_noise_is_an_exact_half_kick_on_either_side(scheme, backend):
    (equation, u), dt = model("manakov", samples=None), 0.02
    w0, w1 = snls.BrownianPath().record(equation.grid, dt, dt, noise=equation.noise).increments[0].numpy()
    half = 0.5 * 0.5 * 0.02**0.5 * np.array([w0.real, 2**0.5 * w1.real, 2**0.5 * w1.imag])

    def kicked(u):
        return sums.ifft(sums.polarized(sums.fft(np.asarray(u)), equation.grid.k.numpy(), half))

    quiet = snls.CoupledSNLS(equation.grid, potential=equation.potential)
    expected = kicked(snls.solve(quiet, kicked(u), dt, dt, CATALOGUE[scheme], backend="torch").final)
    assert gap(snls.solve(equation, u, dt, dt, CATALOGUE[scheme], backend=backend).final, expected) < 1e-12


@pytest.mark.parametrize("scheme", schemes_of("manakov"))
def test_one_coupled_field_is_the_scalar_equation(scheme):
    equation, u = model("nls")
    alone = snls.CoupledSNLS(equation.grid, 1.0, equation.noise, equation.potential, fields=1)
    found, expected = (
        snls.solve(*pair, 0.03, 0.01, CATALOGUE[scheme], backend="torch").final
        for pair in ((alone, u[:, None]), (equation, u))
    )
    assert gap(found[:, 0], expected) < 1e-13


def test_the_kdv_map_keeps_its_digits_at_a_very_small_step_on_a_long_torus(backend):
    """The state would hide an error in so small a change. Its derivative in lam does not."""
    lam, dt = torch.tensor(6.0, dtype=torch.float64, requires_grad=True), 1e-10
    equation = snls.KdV(grid := snls.Grid(16, 300.0), lam)
    u, weights = torch.cos(grid.dk * grid.x), torch.sin(2 * grid.dk * grid.x)
    final = snls.solve(equation, u, dt, dt, backend=backend).final
    assert gap(torch.autograd.grad(final @ weights, lam)[0], dt * grid.dk / 2 * weights @ weights) < 1e-12


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(("name", "scheme"), PAIRS)
def test_the_stated_order_is_observed(name, scheme, noisy):
    equation, _ = model(name, kappa=2.0 * noisy, length=4 * np.pi, lam=0.5, b=0.3)
    u, steps = snls.initial.smooth(equation, 0.7, 48 if noisy else 2), 2.0 ** -np.arange(5, 9)
    options = {
        "scheme": CATALOGUE[scheme],
        "path": snls.BrownianPath(resolution=2**-13 if noisy else None),
        "watch": False,
    }
    exact = snls.solve(equation, u, 0.125, 2**-13, **options).final
    found = slope(steps, [rms(snls.solve(equation, u, 0.125, dt, **options).final - exact) for dt in steps])
    if not noisy or name == "manakov":
        assert found == pytest.approx(0.5 if noisy else 2, abs=0.1)
    elif scheme in ("strang", "midpoint"):
        assert found == pytest.approx(1, abs=0.15)
    else:  # with the areas, these converge faster until the step is much smaller
        assert found > 0.9


@pytest.mark.parametrize(("name", "scheme"), PAIRS)
def test_a_step_is_symplectic_unless_the_equation_dissipates(name, scheme):
    """Its Jacobian keeps the Poisson matrix, which for KdV is the derivative in x."""
    equation, u = model(name, 7, None, lam=3.0)

    def step(x):
        u = torch.complex(*x) if equation.is_complex else x
        u = snls.solve(equation, u, 0.03, 0.03, CATALOGUE[scheme], gradient="unrolled").final
        return torch.stack([u.real, u.imag]) if equation.is_complex else u

    x = torch.stack([u.real, u.imag]) if equation.is_complex else u
    jacobian = torch.func.jacfwd(step)(x).reshape(x.numel(), -1).numpy()
    derivative = sums.ifft(1j * equation.grid.k.numpy() * sums.fft(np.eye(7))).real
    poisson = derivative if name == "kdv" else np.kron([[0, 1], [-1, 0]], np.eye(x.numel() // 2))
    defect = abs(jacobian @ poisson @ jacobian.T - poisson).max()
    assert defect > 1e-2 if name in DISSIPATIVE else defect < 1e-11


@pytest.mark.parametrize(("name", "scheme"), SHIPPED)
def test_what_is_conserved_is_kept_and_nothing_else(name, scheme):
    """The energy, and the wave's momentum under collocation, are kept to the accuracy of the scheme."""
    for kappa in (0.0, 0.5):
        equation, _ = model(name, kappa=kappa)
        u = snls.initial.smooth(equation, 1.0, 2)
        first, last = (
            snls.invariants(x, equation) for x in (u, snls.solve(equation, u, 1, 1e-3, CATALOGUE[scheme]).final)
        )
        for key in first:
            change, bound = (
                float((last[key] - first[key]).abs().max()),
                1e-3 if key in ("energy", "momentum") else 1e-10,
            )
            assert change < bound if key in equation.conserved else change > 1e-3, (key, kappa)
