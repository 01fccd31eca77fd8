"""The warning of a grid or a domain that is too small, from both sides, and the estimate of the error in space."""

import re

import numpy as np
import pytest
import torch

import snls_torch as snls
from tests.support import SCHEMES, gap, rms, setting, silence


def breather(n, order=3):
    grid = snls.Grid(n, 40, -20)
    return snls.SNLS(grid, -2.0), order / torch.cosh(grid.x).cdouble()


def runner(noise=None):
    grid = snls.Grid(256, 40, -20)
    return snls.SNLS(grid, -2.0, noise), snls.initial.soliton(grid, 1, -2, velocity=4)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("name", ["midpoint", "strang"])
def test_a_coarse_grid_warns_once_with_the_time_the_sample_and_the_cure(name, trained, backend):
    equation, u = breather(64)
    u = torch.stack([u / 3, u]).requires_grad_(trained)
    with pytest.warns(snls.ResolutionWarning, match="too coarse.* of sample 1.*Use n = 128") as caught:
        snls.solve(equation, u, 0.3, 1e-3, SCHEMES[name], backend=backend, estimate_error=True)
    assert (len(caught), caught[0].filename) == (1, __file__)
    # It is resolved until t = 0.045. These are the first looks after that; a gradient's checkpoints set their spacing.
    first = 0.256 if name == "strang" and trained else 0.2 if name == "strang" else 0.128 if trained else 0.08
    assert float(re.search(r"t = (\S+)", str(caught[0].message))[1]) == first


def test_a_compression_that_is_over_by_the_end_is_seen():
    equation, u = breather(128, 2)
    with pytest.warns(snls.ResolutionWarning, match="too coarse"):
        final = snls.solve(equation, u, 0.785, 1e-3).final
    assert snls.spectrum(final, equation.grid)[43:86].sum() < 1e-3 * snls.spectrum(final, equation.grid).sum()


@pytest.mark.parametrize("noise", [None, snls.RealNoise(kappa=0.001), snls.AdditiveNoise(0.001)])
def test_a_pulse_that_goes_round_the_torus_warns(noise):
    with silence():
        snls.solve(*runner(noise), 2.5, 1e-2)
    with pytest.warns(snls.ResolutionWarning, match=r"too short: by t = [34]\b.*length = 80 and n = 512"):
        snls.solve(*runner(noise), 10.0, 1e-2)  # by then it is back in the middle


@pytest.mark.parametrize("noise", [None, snls.RealNoise(), snls.AdditiveNoise(), snls.RealNoise(0.02)])
@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0, 1.5, 3.0])
def test_rough_data_and_rough_noise_are_quiet(theta, noise):
    with silence():
        snls.solve(*setting(128, 16, theta=theta, noise=noise), 2.0, 5e-3)


def test_states_that_fill_the_torus_or_stay_in_it_are_quiet():
    grid = snls.Grid(128)
    x, equation = grid.x, snls.SNLS(grid)
    states = [1 - x.cos(), x.sin(), 1 + 0 * x, 0 * x, torch.exp(-8 * torch.sin(x / 2) ** 2), 1.0 * (x < 2)]
    with silence():
        snls.solve(equation, torch.stack(states), 2.0, 1e-3)
        snls.solve(*breather(512), 0.785, 2.5e-4, snls.AveragedResonance())
        snls.solve(snls.SNLS(grid, noise=snls.AdditiveNoise(0.01)), 0 * x, 1.0, 1e-2)


@pytest.mark.parametrize("floor", [0.0, 3e-4])
def test_a_wide_spectrum_is_quiet_until_it_reaches_the_last_modes(floor):
    grid = snls.Grid(128)
    u = torch.fft.ifft(floor * torch.exp(1j * grid.k**2), norm="forward") + 1

    def drive(mode):
        source = snls.terms.Source(torch.exp(1j * mode * grid.x))
        snls.solve(snls.SNLS(grid, 0.0, dispersion=0.0, terms=[source]), u, 1.0, 1e-2, snls.Strang())

    with silence():
        drive(48)
    with pytest.warns(snls.ResolutionWarning, match="too coarse"):
        drive(60)


def test_watching_changes_no_result():
    watched, plain = (snls.solve(*setting(64), 0.5, 1e-2, save_at=[0.07, 0.5], watch=w) for w in (True, False))
    assert torch.equal(watched.u, plain.u)


def test_a_layer_and_a_run_in_legs_warn_once():
    (equation, u), legs = breather(64), np.arange(1, 100) * 0.002
    layer = snls.SNLSLayer(equation, 0.2, 1e-3)

    def in_legs(solution):  # no one leg gains enough
        for t_end in legs:
            solution = snls.solve(equation, solution, t_end, 1e-3)

    for run in (in_legs, lambda u: [layer(u), layer(u)]):
        with pytest.warns(snls.ResolutionWarning) as caught:
            run(u)
        assert len(caught) == 1


@pytest.mark.parametrize("n", [128, 192])
def test_the_error_in_space_is_near_the_true_one(n):
    scheme = snls.AveragedResonance()
    truth = snls.solve(*breather(768, 2), 1.0, 5e-4, scheme).final[:: 768 // n]
    solution = snls.solve(*breather(n, 2), 1.0, 5e-4, scheme, estimate_error="space", watch=False)
    assert float(solution.space_error().strong_error[-1]) == pytest.approx(rms(solution.final - truth), rel=0.1)
    assert solution.error().strong_error[-1] < 0.1 * rms(solution.final - truth)


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("kind", [snls.RealNoise, snls.ComplexNoise, snls.AdditiveNoise, snls.BasisNoise])
def test_the_finer_grid_gets_the_same_noise_and_potential(kind, recorded):
    grid = snls.Grid(64, origin=1.0)
    values = torch.stack([grid.x.sin(), grid.x.cos()]) if kind is snls.BasisNoise else 1.0 * (torch.arange(33) < 3)
    equation = snls.SNLS(grid, noise=kind(torch.nn.Parameter(values.double()), 0.3), potential=grid.x.sin())
    path = snls.BrownianPath().record(grid, 0.1, 5e-3, 2, noise=equation.noise) if recorded else None
    solution = snls.solve(equation, snls.initial.smooth(grid, 1.0, 2), 0.1, 1e-2, path=path, estimate_error="space")
    assert solution.space_error().strong_error[-1] < 1e-9
    assert (equation.grid, solution.double_grid.final.shape) == (grid, (2, 128))


def test_an_estimate_that_was_not_asked_for_says_how_to_ask():
    with pytest.raises(ValueError, match='estimate_error="space"'):
        snls.solve(*setting(), 0.01, 0.01, estimate_error=True).space_error()
    with pytest.raises(ValueError, match="must be False, True or"):
        snls.solve(*setting(), 0.01, 0.01, estimate_error="grid")


def test_the_command_warns_once_and_estimates_the_error_in_space(cli, tmp_path):
    equation, u = breather(64)
    np.savez(tmp_path / "u.npz", x=equation.grid.x, u=u)
    flags = f"simulate --initial {tmp_path}/u.npz --lam -2 --kappa 0.01 --samples 3 --chunk 1 --t-end 0.3"
    printed = cli(flags, "--estimate-error --estimate-space-error --out", tmp_path)
    assert cli.errors.count("snls: warning: The grid is too coarse") == 1
    assert re.search(r"(^|[\r\n])snls: warning", cli.errors)  # not on the line of the progress bar
    noisy = snls.SNLS(equation.grid, -2.0, snls.RealNoise(kappa=0.01))
    solution = snls.solve(noisy, u.expand(3, -1), 0.3, 1e-3, estimate_error="space", watch=False)
    stated = float(re.search(r"error in space: (\S+)", printed)[1])
    assert stated == pytest.approx(40**0.5 * float(solution.space_error().strong_error[-1]), rel=0.01)
    with snls.io.Run(tmp_path) as run:
        assert gap(run.read("double_final"), solution.double_grid.final) < 1e-10
    cli("simulate --n 64 --samples 3 --t-end 0.3 --out", tmp_path / "healthy")
    assert "warning" not in cli.errors
