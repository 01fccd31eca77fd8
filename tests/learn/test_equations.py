"""Fits of other noises, equations and coefficients. The data come from another scheme than the fit's."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from experiments.learning.bound import cramer_rao
from experiments.learning.cases import Case
from snls_torch import learn, terms
from snls_torch.io.stored.setup import NOISES
from snls_torch.learn.noise.forecast import Forecast
from snls_torch.learn.noise.unknowns import KINDS
from snls_torch.model.shells import has_noise, shell_means, shell_radii
from snls_torch.runs.observed import read_observed
from tests.equations.models import GinzburgLandau
from tests.support import gap, rms

pytestmark = pytest.mark.filterwarnings("error::snls_torch.FitWarning")
GRID, PLANE = snls.Grid(8), snls.Grid((8, 6), (6.0, 5.0))
PHI = torch.tensor([0.2, 0.15, 0.05, 0.1, 0.0], dtype=torch.float64)
QUICK = {"steps": 3, "enable_progress_bar": False}


def observed(equation, scheme=None, **options):
    scheme = scheme or snls.ResonanceMidpoint()
    return Case(equation, {}, {}, scheme, **{"samples": 64, "steps": 100} | options).data()


def assert_near(estimate, truth, within):
    """To four standard errors, of an interval whose half-width is `within`."""
    value, low, high = estimate
    assert ((value - truth).abs() <= high - low).all()
    assert (high - low < 2 * within).all()


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_noise_is_found_near_its_bound_and_told_from_the_others(kind):
    equation = snls.SNLS(GRID, noise=NOISES[kind](PHI))
    data = observed(equation)
    phi, low, high = (part[:4] for part in learn.fit_noise(data, noise=kind, **QUICK).spectrum)
    assert_near((phi, low, high), PHI[:4], 0.1 * PHI[:4])
    bound = cramer_rao(equation, data.u[:8, 3], 0.1, 512, steps=16)
    assert 0.85 < rms((high - low) / (3.92 * phi)) / rms(bound) < 1.5
    with pytest.warns(snls.FitWarning, match="of another kind"):
        wrong = learn.fit_noise(replace(data, u=data.u[:24]), noise=KINDS[KINDS.index(kind) - 3], **QUICK)
    assert wrong.spectrum.high.tolist() == [math.inf] * 4 + [0]


@pytest.mark.parametrize("scheme", [snls.Strang(), snls.ResonanceMidpoint()])
def test_four_coefficients_at_once_and_their_files(cli, tmp_path, scheme):
    """On so few points the two discretisations differ, and the intervals allow for that."""
    truth = snls.SNLS(GRID, 1.3, snls.RealNoise(PHI), lambda x: 0.5 + torch.cos(2 * x), 0.8, [terms.Damping(0.2)])
    data = observed(truth, scheme)
    np.savez(tmp_path / "a.npz", u=data.u, t=data.t, x=GRID.x)
    flags = "--steps 3 --learn lam,dispersion --learn damping,potential:2 --out"
    assert "damping = 0." in cli("learn-noise", tmp_path / "a.npz", flags, tmp_path)
    table = np.genfromtxt(tmp_path / "parameters.csv", delimiter=",", names=True, dtype=None, encoding=None)
    found = {name: torch.tensor(numbers) for name, *numbers in table}
    for name, value in {"lam": 1.3, "dispersion": 0.8, "damping": 0.2, "potential_mean": 0.5}.items():
        assert_near(found[name], value, 0.15)
    assert gap(snls.io.read_potential(tmp_path / "potential.csv", GRID), truth.potential(GRID.x)) < 0.1
    assert learn.load_checkpoint(tmp_path).equation.dispersion.item() == pytest.approx(float(found["dispersion"][0]))


def test_errors_of_measurement_beside_a_noise_that_changes_the_mass():
    truth = snls.SNLS(GRID, noise=snls.AdditiveNoise(PHI, complex=True), terms=[terms.Damping(0.2)])
    fit = learn.fit_noise(observed(truth, measurement=0.06, samples=256), equation=truth, learn="damping", **QUICK)
    assert fit.module.floor == pytest.approx(2 * 0.06**2 / 8, rel=0.15)  # 3.6 times what the weakest mode has
    assert_near([part[:4] for part in fit.spectrum], PHI[:4], 0.03)
    assert_near(fit.parameters["damping"], 0.2, 0.03)


@pytest.mark.parametrize(
    ("truth", "start", "found", "options"),
    [
        (snls.KdV(GRID, 3.0, snls.AdditiveNoise(PHI)), snls.KdV(GRID, 1.0), {"lam": 3.0}, {"gap": 0.02}),
        (
            snls.Wave(GRID, 1.0, 1.0, snls.RealNoise(PHI)),
            snls.Wave(GRID, 0.5),
            {"mass": 1.0},
            {"scheme": snls.Strang()},
        ),
        (
            snls.CoupledSNLS(GRID, noise=snls.PolarizationNoise(0.01)),
            snls.CoupledSNLS(GRID, noise=snls.PolarizationNoise(0.1)),
            {"gamma": 0.01},
            {},
        ),
        (
            GinzburgLandau(GRID, snls.AdditiveNoise(PHI, complex=True), b=0.5, lam=1.0, amplitude=torch.ones(8)),
            GinzburgLandau(GRID, b=0.2, lam=0.5, amplitude=torch.ones(8)),
            {"b": 0.5, "lam": 1.0},
            {"scheme": snls.Strang(), "samples": 32},
        ),
    ],
    ids=["kdv", "wave", "polarization", "own"],
)
def test_other_equations(truth, start, found, options):
    fit = learn.fit_noise(observed(truth, **options), equation=start, learn=[*found], **QUICK)
    for name, value in found.items():
        assert_near(fit.parameters[name], value, 0.15 * abs(value))
    assert_near([part[:4] for part in fit.spectrum], PHI[: min(4, len(fit.modes))], 0.03)
    assert not [*start.parameters()]


def test_a_temperature_from_a_run_in_two_dimensions(cli, tmp_path):
    flags = "--equation gpe --n 8,6 --length 6,5 --mu 2 --gamma 0.1 --temperature 0.05 --cutoff 2.5 --scheme etdrk4"
    cli("simulate", flags, "--samples 32 --dt 2e-3 --t-end 0.8 --save-every 50 --out", tmp_path / "run")
    (tmp_path / "start.yaml").write_text("equation: gpe\nmu: 2\ngamma: 0.03\ncutoff: 2.5\n")
    flags = "--steps 3 --learn damping --config", tmp_path / "start.yaml", "--out", tmp_path / "fit"
    assert "test of fit: passed" in cli("learn-noise", tmp_path / "run", *flags)
    gas = learn.load_checkpoint(tmp_path / "fit").equation
    assert (gas.gamma.item(), gas.temperature.item()) == pytest.approx((0.1, 0.05), rel=0.15)
    cli("learn-noise", tmp_path / "run", "--noise real --out", tmp_path / "other", fails="makes its own noise")


def test_a_spectrum_in_two_dimensions_from_a_file_then_drives_a_run(cli, tmp_path):
    noise = snls.AdditiveNoise(lambda k: 0.1 / (1 + k))
    x, y = (axis.x for axis in PLANE.axes)
    potential = torch.cos(PLANE.dk[0] * x[:, None] - PLANE.dk[1] * y)
    data = observed(snls.SNLS(PLANE, 1.0, noise, potential), snls.Strang(), samples=32, theta=2.5)
    np.savez(tmp_path / "a.npz", u=data.u.transpose(0, 1), t=data.t, x=x, y=y, V=potential)
    cli("learn-noise", tmp_path / "a.npz", "--dimensions 2 --noise additive --steps 3 --out", tmp_path)
    assert (tmp_path / "spectrum.csv").read_text().startswith("mode,phi,low,high\n0,")
    learned = snls.RealNoise(snls.io.read_spectrum(tmp_path / "spectrum.csv", PLANE)).by_mode(PLANE, data.t)
    assert gap(learned, learn.load_checkpoint(tmp_path).noise.by_mode(PLANE, data.t)) < 1e-7
    assert gap(learned, noise.by_mode(PLANE, data.t)) < 0.07


def test_a_potential_that_the_equation_cannot_take_is_not_dropped_in_silence(tmp_path):
    np.savez(tmp_path / "a.npz", u=np.ones((5, 4, 8)), t=np.arange(4.0), x=GRID.x, V=np.cos(GRID.x.numpy()))
    with pytest.warns(snls.AmbiguityWarning, match="left out, because kdv takes none"):
        read_observed(tmp_path / "a.npz", {"equation": "kdv"})


def test_a_potential_that_changes_in_time_and_the_parameters_of_a_module(tmp_path):
    class Travelling(torch.nn.Module):
        def __init__(self, depth):
            super().__init__()
            self.depth = torch.nn.Parameter(torch.tensor(depth))

        def forward(self, t, x):
            return self.depth * torch.cos(x - 5 * t)

    with torch.no_grad():
        data = observed(snls.SNLS(GRID, 1.0, snls.RealNoise(PHI), Travelling(2.0)), frames=3)
    start = snls.SNLS(GRID, potential=Travelling(1.0))
    fit = learn.fit_noise(data, tmp_path, equation=start, **QUICK)
    assert_near(fit.parameters["potential.depth"], 2.0, 0.2)
    assert learn.load_checkpoint(tmp_path, start).equation.potential.depth == fit.parameters["potential.depth"].value
    assert start.potential.depth == 1
    with pytest.raises(ValueError, match="Pass that again"):
        learn.load_checkpoint(tmp_path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": "pink"}, "noise must be one of real, complex"),
        ({"learn": "temperature"}, "no 'temperature' to learn. It has lam, dispersion"),
        ({"learn": "potential:many"}, "highest mode number"),
        ({"noise": "additive", "model": "low-rank"}, "for real multiplicative noise"),
        ({"equation": snls.SNLS(snls.Grid(8, 5.0))}, "but the data have"),
        ({"equation": snls.SNLS(GRID, torch.ones(64))}, "batch axes"),
        ({"equation": snls.KdV(GRID)}, "a state of KdV is real"),
        ({"equation": snls.GrossPitaevskii(GRID, 1.0)}, "has no noise"),
        ({"equation": snls.SNLS(GRID, dispersion=torch.square), "learn": "dispersion"}, "no number here"),
    ],
)
def test_bad_requests_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        learn.fit_noise(observed(snls.SNLS(GRID, noise=snls.RealNoise(PHI)), steps=10), **options, **QUICK)


def test_lost_and_repeated_frames_are_found():
    data = observed(snls.SNLS(GRID, noise=snls.RealNoise(PHI / 2)))
    u = data.u[:, :8].clone()
    u[5, 3:] = data.u[5, 4:]
    with pytest.raises(ValueError, match=r"Frames are missing, the first after t = 0\.2"):
        learn.fit_noise(replace(data, u=u, t=data.t[:8]), **QUICK)
    with pytest.raises(ValueError, match="repeats the one before"):
        learn.fit_noise(replace(data, u=data.u[:, [0, 1, 1, 3]], t=data.t[:4]), **QUICK)


def test_snapshots_too_far_apart_give_no_interval():
    data = observed(snls.SNLS(GRID, 0.3, snls.RealNoise(3 * PHI)), gap=1.6, frames=1, steps=500)
    with pytest.warns(snls.FitWarning, match="too far apart"):
        assert len(learn.fit_noise(data, lam=0.3, **QUICK).undetermined) == 4


@given(st.lists(st.integers(4, 20), min_size=2, max_size=3), st.floats(0.3, 3))
def test_every_shell_has_modes_and_a_spectrum_on_them_is_its_own_mean(shape, stretch):
    grid = snls.Grid(shape, [2 * math.pi * stretch**axis for axis in range(len(shape))])
    model = learn.FreeSpectrum(grid)
    model.match(phi := 1 + torch.rand(len(shell_radii(grid)), dtype=torch.float64))
    values = snls.RealNoise(model).by_mode(grid, phi).detach().numpy()
    assert gap(torch.tensor(shell_means(values, grid)), phi) < 1e-12
    assert ((values > 0) == has_noise(grid)).all()


@given(st.sampled_from([snls.KdV(snls.Grid(7)), snls.CoupledSNLS(GRID), snls.Wave(PLANE)]), st.integers(0, 99))
def test_entries_keep_the_values_and_their_norm(equation, seed):
    forecast, u = Forecast(equation, snls.Strang(), 0.1), snls.initial.rough(equation, samples=2, seed=seed)
    entries = forecast.measured({"after": u})
    assert gap(forecast.values({"after": u}, entries)[:, 0, 0], u) < 1e-13
    assert entries.norm() * equation.grid.size**0.5 == pytest.approx(u.norm())
