"""`GrossPitaevskii` and `ground_state`."""

import cmath
import math

import hypothesis
import pytest
import torch
from hypothesis import strategies as st

import snls_torch as snls
from experiments.quench import quench, windings
from tests.support import assert_mean, gap, silence, slope

PLANE = snls.Grid((32, 32), 12, -6)


def trap(grid, *omegas):
    return sum((omega * x) ** 2 / 2 for omega, x in zip(omegas, grid.x if grid.ndim > 1 else [grid.x], strict=True))


def chemical(u, equation):
    """int conj(u) L u."""
    return snls.energy(u, equation) + equation.g / 2 * equation.grid.cell * (u.abs() ** 4).sum(equation.grid.dims)


@pytest.mark.parametrize(
    ("grid", "omegas", "g", "energy", "mu"),
    [
        (snls.Grid(256, 32, -16), [1], 400, 21.3600697, 35.5774609),
        (snls.Grid((96, 96), 16, -8), [1, 1], 200, 5.4624579, 8.0688836),
        (snls.Grid((64, 40, 40), (16, 9, 6), (-8, -4.5, -3)), [1, 2, 4], 200, 8.3344987, 11.010058),
    ],
)
def test_the_reference_ground_states(grid, omegas, g, energy, mu):
    equation = snls.GrossPitaevskii(grid, g, trap(grid, *omegas))
    u = snls.ground_state(equation, max_iterations=60)
    assert float(snls.mass(u, equation)) == pytest.approx(1, abs=1e-14)
    assert float(snls.energy(u, equation)) == pytest.approx(energy, abs=1e-7)
    assert float(chemical(u, equation)) == pytest.approx(mu, abs=5e-7)


@hypothesis.settings(max_examples=10)
@hypothesis.given(st.floats(-2, 100), st.floats(0.2, 2), st.floats(0.8, 1.5), st.sampled_from([None, 4.0]))
def test_a_ground_state_only_turns_its_phase_and_lies_below_its_neighbours(g, mass, omega, cutoff):
    equation = snls.GrossPitaevskii(PLANE, g, trap(PLANE, 1, omega), cutoff=cutoff)
    u = snls.ground_state(equation, mass)
    later = snls.solve(equation, u, 1e-3, 1e-3, snls.ExponentialRK4(), backend="torch").final
    assert gap(later, u * torch.exp(-1e-3j * chemical(u, equation) / mass)) < 1e-11
    near = u + 1e-3 * snls.initial.smooth(equation, samples=8)
    assert (
        snls.energy(near * (mass / snls.mass(near, PLANE)).sqrt()[:, None, None], equation) > snls.energy(u, equation)
    ).all()


def test_ground_states_of_the_other_equations_and_of_a_batch():
    line = snls.Grid(128, 40)
    assert gap(snls.ground_state(snls.SNLS(line, -1.0), 4.0), snls.initial.soliton(line)) < 1e-6
    g, V = torch.tensor([0.0, 30.0]), trap(PLANE, 1, 1)
    both = snls.ground_state(snls.GrossPitaevskii(PLANE, g, V), dtype=torch.complex64)
    assert (both.dtype, gap(both[0], torch.exp(-V) / math.pi**0.5) < 1e-6) == (torch.complex64, True)
    assert gap(both[1], snls.ground_state(snls.SNLS(PLANE, 60.0, potential=2 * V), guess=1 + 0 * V)) < 1e-6
    apart = snls.ground_state(snls.CoupledSNLS(PLANE, 200.0, None, V, [[1, 3], [3, 1]]), [0.5, 0.5])
    assert gap(snls.mass(apart, PLANE), [0.5, 0.5]) < 1e-14
    assert PLANE.cell * (apart[0] * apart[1]).abs().sum() < 0.15  # the mixed state, a saddle, has 0.5


@pytest.mark.parametrize(
    "make",
    [
        lambda grid, g, V, mass: (snls.GrossPitaevskii(grid, g, V), mass),
        lambda grid, g, V, mass: (snls.GrossPitaevskii(grid, g * torch.tensor([1, 0.1]).double(), V, cutoff=3.0), mass),
        lambda grid, g, V, mass: (snls.CoupledSNLS(grid, g, None, V, [[1, 0.5], [0.5, 2]]), [mass, 0.4]),
    ],
)
def test_a_ground_state_has_the_gradient_of_finite_differences(make):
    grid = snls.Grid((12, 10), (8, 7), (-4, -3.5))
    inputs = [x.double().requires_grad_() for x in (torch.tensor(20.0), trap(grid, 1, 1), torch.tensor(1.3))]
    assert torch.autograd.gradcheck(
        lambda *x: snls.ground_state(*make(grid, *x), tol=1e-13), inputs, atol=1e-8, rtol=1e-5, fast_mode=True
    )


def test_the_energy_of_a_ground_state_has_the_gradient_of_hellmann_and_feynman():
    g, V = torch.tensor(50.0).double().requires_grad_(), trap(PLANE, 1, 2).requires_grad_()
    u = snls.ground_state(equation := snls.GrossPitaevskii(PLANE, g, V))
    of_g, of_V = torch.autograd.grad(snls.energy(u, equation), [g, V])
    assert gap(of_g, PLANE.cell * (u.abs() ** 4).sum() / 2) < 1e-9
    assert gap(of_V, PLANE.cell * u.abs() ** 2) < 1e-9


def test_the_last_ground_state_under_attraction_is_the_townes_soliton():
    grid = snls.Grid((128, 128), 10, -5)
    critical = -11.7008965 / 2
    assert (
        0
        < snls.energy(snls.ground_state(below := snls.GrossPitaevskii(grid, 0.98 * critical, trap(grid, 1, 1))), below)
        < 0.2
    )
    with pytest.raises(snls.CollapseError, match="no ground state"):
        snls.ground_state(snls.GrossPitaevskii(grid, 1.01 * critical, trap(grid, 1, 1)))


def test_a_descent_that_does_not_get_there_raises():
    equation = snls.GrossPitaevskii(PLANE, 50.0, trap(PLANE, 1, 1))
    with pytest.raises(snls.ConvergenceError, match=r"residual \S+ after 3 iterations"):
        snls.ground_state(equation, max_iterations=3)
    with pytest.raises(snls.ConvergenceError, match="tol 1e-18"):
        snls.ground_state(equation, tol=1e-18, max_iterations=100)
    V = torch.zeros(128, dtype=torch.float64, requires_grad=True)
    with pytest.raises(snls.ConvergenceError, match="move at no cost"):
        snls.ground_state(snls.SNLS(snls.Grid(128, 20), -1.0, potential=V), 4.0).real[60].backward()


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: snls.ground_state(snls.Wave(PLANE)), "not Wave"),
        (lambda: snls.ground_state(snls.SNLS(PLANE), -1.0), "mass must be positive"),
        (lambda: snls.ground_state(snls.CoupledSNLS(PLANE), [1, 2, 3]), "3 entries, but the equation has 2"),
        (lambda: snls.ground_state(snls.SNLS(PLANE), guess=torch.zeros(32, 32)), "guess must not be zero"),
        (lambda: snls.ground_state(snls.SNLS(PLANE, potential=lambda t, x, y: t * x)), "nothing may depend on time"),
        (lambda: snls.ground_state(snls.SNLS(PLANE, dispersion=-1.0)), "least at k = 0"),
        (lambda: snls.GrossPitaevskii(PLANE, 1.0, gamma=-0.1), "gamma must not be negative"),
        (lambda: snls.GrossPitaevskii(PLANE, 1.0, gamma=0.1, temperature=-1), "temperature must not be negative"),
        (
            lambda: in_equilibrium(snls.GrossPitaevskii(PLANE, 1, None, 0, 0.1, torch.zeros(1, requires_grad=True)), 1),
            "no derivative in temperature at 0",
        ),
        (lambda: snls.GrossPitaevskii(PLANE, 1.0, cutoff=0), "cutoff must be positive"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        attempt()


def test_what_has_no_effect_or_is_dropped_gets_a_warning():
    with pytest.warns(UserWarning, match="temperature has no effect"):
        snls.GrossPitaevskii(PLANE, 1.0, temperature=1.0)
    with pytest.warns(snls.ResolutionWarning, match=r"beyond the grid.*\(128, 128\)"):
        snls.GrossPitaevskii(PLANE, 1.0, cutoff=10.0)
    equation = snls.GrossPitaevskii(PLANE, 1.0, cutoff=2.0)
    with silence():
        snls.solve(equation, snls.initial.rough(equation), 0.01, 0.01, backend="torch")
    with pytest.warns(snls.ResolutionWarning, match="of its mass beyond the cutoff 2"):
        snls.solve(equation, snls.initial.rough(PLANE), 0.01, 0.01, backend="torch")
    equation.noise = snls.RealNoise()
    with pytest.raises(ValueError, match="follows from its gamma and temperature"):
        snls.solve(equation, snls.initial.rough(equation), 0.01, 0.01)


@pytest.mark.parametrize("g", [0.0, 100.0])
def test_a_displaced_ground_state_oscillates_at_the_trap_s_frequencies(g):
    grid = snls.Grid((96, 64), (18, 12), (-9, -6))
    equation, times = snls.GrossPitaevskii(grid, g, trap(grid, 1, 2)), torch.linspace(0, 3, 7).double()
    u = snls.solve(equation, snls.ground_state(equation).roll((4, 2), (0, 1)), 3.0, 0.002, save_at=times).u
    for x, omega, start in zip(grid.x, (1, 2), (0.75, 0.375), strict=True):
        assert gap(grid.cell * (x * u.abs() ** 2).sum((1, 2)), start * torch.cos(omega * times)) < 1e-5


@pytest.mark.parametrize(("scheme", "order"), [(snls.Strang(), 2), (snls.ExponentialRK4(), 4)])
@pytest.mark.parametrize("gamma", [0.0, 0.3])
def test_the_projected_equation_is_solved_to_the_order_of_the_scheme(scheme, order, gamma):
    """The reference is the classical Runge-Kutta method on the equation as it is written."""
    grid = snls.Grid((16, 12), (8, 6), (-4, -3))
    V, k2 = trap(grid, 1, 1), sum(k**2 for k in grid.k)
    equation = snls.GrossPitaevskii(grid, 10.0, V, 2.0, gamma, cutoff=3.0)

    def rate(u):
        local = torch.fft.fft2((V + 10 * u.abs() ** 2 - 2) * u)
        return -(1j + gamma) * torch.fft.ifft2((k2 <= 9) * (k2 / 2 * torch.fft.fft2(u) + local))

    exact = u = 0.5 * snls.initial.smooth(equation)
    for _ in range(400):
        a = rate(exact)
        c = rate(exact + 1.25e-4 * (b := rate(exact + 1.25e-4 * a)))
        exact = exact + 2.5e-4 / 6 * (a + 2 * b + 2 * c + rate(exact + 2.5e-4 * c))
    steps = [0.005, 0.0025]
    ends = [snls.solve(equation, u, 0.1, dt, scheme, backend="torch").final for dt in steps]
    assert slope(steps, [gap(end, exact) for end in ends]) == pytest.approx(order, abs=0.15)
    assert torch.fft.fft2(ends[0])[k2 > 9].abs().max() < 1e-13
    assert gamma or gap(snls.mass(ends[1], grid), snls.mass(u, grid)) < 1e-6


@hypothesis.given(st.floats(-3, 3), st.floats(0, 50), st.sampled_from([1e-9, 1e-3, 0.1, 2.0]))
def test_a_uniform_gas_follows_the_logistic_law_at_any_step(mu, g, gamma):
    u = snls.solve(
        snls.GrossPitaevskii(snls.Grid(4), g, None, mu, gamma), torch.ones(4).double(), 1.0, 0.5, backend="torch"
    ).final
    spent = math.expm1(2 * gamma * mu) / mu if abs(mu) > 1e-100 else 2 * gamma
    phase = math.log1p(g * spent) / (2 * gamma) - mu
    assert gap(u, cmath.exp(-(1j + gamma) * phase)) < 1e-12


def test_a_projected_run_goes_back_to_within_what_it_had_dropped():
    equation = snls.GrossPitaevskii(PLANE, 10.0, trap(PLANE, 1, 1), cutoff=3.0)
    u, steps = snls.initial.smooth(equation), [0.005, 0.0025]
    backs = [
        snls.solve(equation, snls.solve(equation, u, 0.05, dt, backend="torch"), 0.0, dt, backend="torch")
        for dt in steps
    ]
    assert slope(steps, [gap(back.final, u) for back in backs]) > 2.8
    assert gap(snls.mass(u, PLANE), PLANE.volume) < 1e-14


def in_equilibrium(equation, samples, dt=0.02):
    return snls.solve(equation, torch.zeros(samples, *equation.shape).double(), 8.0, dt, snls.Strang()).final


@pytest.mark.parametrize(("shape", "cutoff"), [(8, None), ((4, 6), None), ((6, 6, 5), 1.5)])
def test_each_mode_of_an_ideal_gas_holds_its_share(shape, cutoff):
    grid = snls.Grid(shape)
    k2 = sum(k**2 for k in grid.k) if grid.ndim > 1 else grid.k**2
    u = in_equilibrium(snls.GrossPitaevskii(grid, 0.0, None, -1.0, 0.5, 0.7, cutoff), 1000, 0.04)
    assert_mean(grid.volume * snls.spectrum(u, grid), (k2 <= (cutoff or math.inf) ** 2) * 0.7 / (k2 / 2 + 1))


@pytest.mark.parametrize(("cutoff", "modes"), [(2.0, 13), (None, 64)])
def test_an_interacting_gas_has_the_temperature_in_each_mode(cutoff, modes):
    grid = snls.Grid((8, 8))
    equation = snls.GrossPitaevskii(grid, 4.0, lambda x, y: x.cos() + y.sin(), 1.5, 0.5, 0.4, cutoff)
    u = in_equilibrium(equation, 1000, 0.01)
    assert_mean(chemical(u, equation) - 1.5 * snls.mass(u, grid), 0.4 * modes)


def test_a_quench_leaves_vortices_in_pairs_and_a_slower_one_fewer():
    x, y = snls.Grid((8, 8), 2, -0.875).x
    assert windings(x + 1j * y)[3, 3] == 1
    (fast, slow), _ = quench(64, 4, (5.0, 200.0))
    assert fast["vortices"] > slow["vortices"] + 2 * math.hypot(fast["error"], slow["error"]) > 2
    assert fast["vortices"] * 4 % 2 == 0
