"""What two and three dimensions must share with one, their exact laws, and collapse."""

import math

import hypothesis
import pytest
import torch
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch import terms
from tests.support import assert_mean, gap, silence, slope

TOWNES = 11.7008965
grids = st.lists(st.tuples(st.integers(4, 9), st.floats(3, 9)), min_size=2, max_size=3).map(
    lambda axes: snls.Grid(*zip(*axes, strict=True))
)
EQUATIONS = {
    "nls": lambda grid, noise, V: snls.SNLS(
        grid, 0.7, noise, V, terms=[terms.Quintic(0.1), terms.Damping(lambda k: 0.1 * k**2)]
    ),
    "coupled": lambda grid, noise, V: snls.CoupledSNLS(grid, 0.7, noise, V, [[1, 0.5], [0.5, 2]]),
    "wave": lambda grid, noise, V: snls.Wave(grid, 0.5, 0.7, noise),
    "condensate": lambda grid, noise, V: snls.GrossPitaevskii(grid, 0.7, V, 0.3, 0.1, cutoff=1.3),
}


def final(equation, u, backend="torch", scheme=None):
    return snls.solve(equation, u, 0.06, 0.02, scheme or snls.GaussSplitting(), backend=backend, watch=False).final


def assert_product(grid, backend):
    factors = [snls.initial.rough(axis, seed=seed) for seed, axis in enumerate(grid.axes)]
    evolved = [final(snls.SNLS(axis, 0.0, potential=torch.sin), u) for axis, u in zip(grid.axes, factors, strict=True)]
    before, after = (
        math.prod(u.view(x.shape) for u, x in zip(side, grid.x, strict=True)) for side in (factors, evolved)
    )
    assert gap(final(snls.SNLS(grid, 0.0, potential=sum(x.sin() for x in grid.x)), before, backend), after) < 1e-13


@hypothesis.given(grids)
def test_without_the_cubic_term_a_product_evolves_as_the_product(grid):
    assert_product(grid, "torch")


def test_the_kernels_keep_a_product_too():
    assert_product(snls.Grid((6, 9, 8), (3, 4, 5)), "fused")


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_state_that_is_constant_along_the_other_axes_evolves_as_in_one_dimension(name, backend):
    """With the same seed's noise: these axes are so short that only their mode 0 has any."""
    line, grid, noise = snls.Grid(12, 9), snls.Grid((12, 5), (9, 0.8)), snls.RealNoise(snls.spectra.White(3), 0.3)
    alone, whole = EQUATIONS[name](line, noise, line.x.cos()), EQUATIONS[name](grid, noise, grid.x[0].cos())
    u = snls.initial.smooth(alone, 1.0, samples=2)
    found = final(whole, u[..., None].expand(2, *whole.shape), backend)
    assert gap(found, (expected := final(alone, u))[..., None]) < 1e-13
    assert gap(snls.mass(found, whole), 0.8 * snls.mass(expected, alone)) < 1e-13


@pytest.mark.parametrize("name", EQUATIONS)
@hypothesis.settings(max_examples=6)
@hypothesis.given(grids, st.data())
@pytest.mark.filterwarnings("ignore:The cutoff")
def test_swapping_the_axes_swaps_the_result(name, grid, data):
    order = data.draw(st.permutations(range(grid.ndim)))
    other = snls.Grid(*[[values[axis] for axis in order] for values in (grid.n, grid.length)])
    V = snls.initial.smooth(grid, seed=1).real

    def swapped(values):
        return values.movedim([grid.dims[axis] for axis in order], grid.dims)

    equation, turned = EQUATIONS[name](grid, None, V), EQUATIONS[name](other, None, swapped(V))
    u = snls.initial.rough(equation)
    assert gap(final(turned, swapped(u)), swapped(final(equation, u))) < 1e-13
    assert gap(snls.energy(swapped(u), turned), snls.energy(u, equation)) < 1e-13


def test_the_fibre_terms_act_along_the_last_axis():
    line, grid = snls.Grid(16, 6), snls.Grid((4, 16), (1, 6))
    own = {"terms": [terms.Raman(0.3, 0.3, 0.4), terms.SelfSteepening(0.05)], "noise": snls.PolarizationNoise(0.05)}
    u, scheme = snls.initial.smooth(snls.CoupledSNLS(line)), snls.ExponentialRK4()
    found = final(snls.CoupledSNLS(grid, **own), u[:, None].expand(2, 4, 16), scheme=scheme)
    assert gap(found, final(snls.CoupledSNLS(line, **own), u, scheme=scheme)[:, None]) < 1e-13


@pytest.mark.parametrize(("scheme", "order"), [(snls.Strang(), 2), (snls.ExponentialRK4(), 4)])
def test_the_energy_is_kept_to_the_order_of_the_scheme(scheme, order):
    equation = snls.SNLS(snls.Grid((12, 10, 8)), potential=lambda x, y, z: x.cos() * y.sin() + z.cos())
    u, steps = snls.initial.smooth(equation, 1.0), [0.01, 0.005]
    ends = [snls.solve(equation, u, 0.1, dt, scheme, backend="torch").final for dt in (*steps, 0.00125)]
    assert slope(steps, [gap(end, ends[-1]) for end in ends[:2]]) == pytest.approx(order, abs=0.15)
    assert gap(snls.energy(ends[-1], equation), snls.energy(u, equation)) < 10 * 0.00125**order


@pytest.mark.parametrize(
    ("make", "name", "rate"),
    [
        (
            lambda grid, phi: snls.SNLS(grid, noise=snls.RealNoise(phi)),
            "energy",
            lambda volume, plain, slope: volume * slope / 2,
        ),
        (
            lambda grid, phi: snls.SNLS(grid, noise=snls.AdditiveNoise(phi)),
            "mass",
            lambda volume, plain, slope: volume * plain,
        ),
        (
            lambda grid, phi: snls.Wave(grid, noise=snls.AdditiveNoise(phi)),
            "energy",
            lambda volume, plain, slope: volume * plain / 2,
        ),
    ],
)
def test_the_means_follow_their_laws(make, name, rate):
    """The noise has the 9 modes with |k| <= 1.5, whose k^2 sum to 12."""
    equation = make(snls.Grid((16, 16)), lambda k: 0.2 * (k <= 1.5))
    u = snls.initial.smooth(equation, 0.7)
    start, end = (
        snls.invariants(x, equation) for x in (u, snls.solve(equation, u.expand(1000, *u.shape), 0.2, 0.01).final)
    )
    expected = start[name] + 0.2 * rate(4 * math.pi**2, 9 * 0.04, 12 * 0.04)
    assert_mean(end[name], expected)
    assert gap(snls.equations.observables.mean_laws(start, equation, torch.tensor(0.2).double())[name], expected) < 1e-7
    assert abs(expected - start[name]) > 6 * end[name].std() / 1000**0.5


def beam(mass, n=64):
    grid = snls.Grid((n, n), 16, -8)
    return grid, torch.as_tensor(mass).double()[..., None, None].sqrt() * torch.exp(
        -sum(x**2 for x in grid.x) / 2
    ) / math.pi**0.5


def test_a_collapse_stops_the_run_before_the_virial_time_and_less_than_the_townes_mass_never_does(backend):
    grid, u = beam([0.99 * TOWNES, 20.0])
    equation, options = snls.SNLS(grid, -1.0), {"scheme": snls.Strang(), "backend": backend, "watch": False}
    with pytest.raises(snls.CollapseError, match=r"sample 1 collapsed at t = 0\.3") as stop:
        snls.solve(equation, u, 2.0, 0.002, **options)
    virial = (20 / (8 * snls.energy(u[1], equation).abs())).sqrt()  # when the second moment would reach zero
    assert 0.4 * virial < stop.value.t < virial
    flagged = snls.solve(equation, u, 1.0, 0.002, on_failure="flag", **options)
    assert flagged.stats.failure_time.tolist() == [math.inf, pytest.approx(stop.value.t)]
    assert flagged.final[1].isnan().all()


def test_a_collapse_is_seen_with_a_long_step_in_short_legs_and_in_three_dimensions():
    grid, u = beam(20.0)
    with pytest.raises(snls.CollapseError) as whole:
        snls.solve(snls.SNLS(grid, -1.0), u, 1.0, 0.02, snls.Strang())
    with pytest.raises(snls.CollapseError) as in_legs:
        snls.solve(snls.SNLS(grid, -1.0), u, 1.0, 0.02, snls.Strang(), observers=[snls.Observer(lambda t, u: None)])
    assert whole.value.t == in_legs.value.t > 0
    solid = snls.Grid((32,) * 3, 10, -5)
    with pytest.raises(snls.CollapseError):
        snls.solve(
            snls.GrossPitaevskii(solid, -20.0), torch.exp(-sum(x**2 for x in solid.x) / 2) / math.pi**0.75, 2.0, 0.005
        )


def test_what_saturates_defocuses_or_fills_the_torus_is_no_collapse():
    grid, u = beam(20.0)
    saturable = snls.SNLS(grid, 0.0, terms=[terms.Nonlinearity(lambda rho: -rho / (1 + rho / 4))])
    hyperbolic = snls.SNLS(grid, -1.0, dispersion=lambda kx, ky: kx**2 - ky**2)
    coarse = snls.Grid((8, 8))
    for equation, start in (
        (saturable, u),
        (hyperbolic, u),
        (snls.SNLS(coarse, -1.0), snls.initial.rough(coarse, samples=8)),
    ):
        assert snls.solve(equation, start, 0.5, 0.005, backend="torch", watch=False).final.isfinite().all()
    with pytest.raises(snls.CollapseError):
        snls.solve(snls.SNLS(grid, 1.0, dispersion=lambda k: -(k**2)), u, 0.5, 0.005, backend="torch")


def test_the_watch_names_the_axis_that_is_too_short_or_too_coarse():
    grid = snls.Grid((64, 32), (40, 10), (-20, -5))
    u = torch.exp(-sum(x**2 for x in grid.x) / 2)
    with silence():
        snls.solve(snls.SNLS(grid), u, 0.2, 0.02, backend="torch")
    with pytest.warns(snls.ResolutionWarning, match=r"too short along y.* length = 40, 20 and n = \(64, 64\)"):
        snls.solve(snls.SNLS(grid), u, 1.2, 0.02, backend="torch")
    with pytest.warns(snls.ResolutionWarning, match=r"too coarse along x.* n = \(128, 32\)"):
        snls.solve(snls.SNLS(grid, 40.0), u, 0.1, 0.002, backend="torch")
