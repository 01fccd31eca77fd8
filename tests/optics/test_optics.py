"""The units and the sign conventions of `snls.optics`, each against a law of fibre optics."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch import optics
from tests.support import assert_mean, gap, silence

C, H = 299792458.0, 6.62607015e-34  # in SI units
GRID = optics.window(512, 100.0)
SMF = optics.Fibre(1550, gamma=1.3, loss=0.2, D=17, slope=0.056)


def through(fibre, u, length, steps=1, grid=GRID, **options):
    return snls.solve(
        fibre.equation(grid), u, length, length / steps, snls.GaussSplitting(), backend="torch", **options
    ).final


def centre(u, grid=GRID):
    return (grid.x * u.abs() ** 2).sum(-1) / (u.abs() ** 2).sum(-1)


def mean_wavelength(u, grid=GRID, carrier=1550):
    wavelength, decibels = optics.spectrum(u, grid, carrier, per="THz")
    return (wavelength * 10 ** (decibels / 10)).sum(-1) / (10 ** (decibels / 10)).sum(-1)


@given(st.sampled_from([optics.sech, optics.gaussian]), st.floats(1, 6), st.floats(-2, 2), st.floats(-20, 20))
def test_a_pulse_has_its_energy_width_and_delay(shape, fwhm, chirp, delay):
    grid = optics.window(4096, 200.0)
    u = shape(grid, energy=3.0, fwhm=fwhm, chirp=chirp, delay=delay)
    assert (float(snls.mass(u, grid)), float(centre(u, grid))) == pytest.approx((3.0, delay), abs=1e-9)
    power = (
        shape(grid, power=2.0, fwhm=fwhm, delay=torch.tensor([0, fwhm / 2], dtype=torch.float64))[:, 2048].abs() ** 2
    )
    assert power.tolist() == pytest.approx([2.0, 1.0])


def test_a_positive_detuning_is_blue_and_the_spectrum_holds_the_energy():
    u = optics.gaussian(GRID, energy=3.0, fwhm=5.0, detuning=1.0)
    assert float(mean_wavelength(u)) == pytest.approx(1e9 * C / (C / 1550e-9 + 1e12), abs=1e-3)
    wavelength, decibels = optics.spectrum(u, GRID, 1550)
    assert float(torch.trapezoid(10 ** (decibels / 10), wavelength)) == pytest.approx(3.0, rel=1e-6)
    assert optics.spectrum(u, GRID, 1550, relative=True).values.max() == 0


def test_with_a_positive_d_red_light_is_late_by_d_and_its_slope():
    u = optics.gaussian(GRID, power=1e-9, width=5.0, detuning=torch.tensor([-1.0, 1.0], dtype=torch.float64))
    shift = mean_wavelength(u) - 1550
    expected = 0.1 * (17 * shift + 0.056 / 2 * shift**2)
    assert gap(centre(through(SMF, u, 0.1)), expected) < 2e-4 < gap(0.1 * 17 * shift, expected) / 10
    assert SMF.beta2 == pytest.approx(-21.6826, abs=1e-4)


def test_a_positive_beta3_delays_a_pulse_and_a_positive_chirp_compresses_in_anomalous_fibre():
    u = optics.gaussian(GRID, power=1.0, width=2.0)
    assert float(centre(through(optics.Fibre(1550, betas=[0, 3.0]), u, 2.0))) == pytest.approx(3 * 2 / (4 * 2.0**2))
    chirped = through(optics.Fibre(1550, betas=[-20.0]), optics.gaussian(GRID, power=1.0, width=2.0, chirp=2), 0.08)
    assert float(chirped.abs().max() ** 2) == pytest.approx(5**0.5)


@given(st.integers(-20, 20), st.floats(-2, 2), st.floats(-0.2, 0.2))
def test_the_field_of_a_chirped_detuned_pulse_is_the_closed_form_and_not_its_conjugate(beta2, chirp, detuning):
    """A_z = -i (beta_2 / 2) A_TT takes exp(-T^2 / (2 q)) to the same with q - i beta_2 z, at the group delay."""
    width, z, omega = 3.0, 0.2, 2 * math.pi * detuning
    start = width**2 / (1 + 1j * chirp)
    end = start - 1j * beta2 * z
    envelope = (start / end) ** 0.5 * torch.exp(-((GRID.x - beta2 * omega * z) ** 2) / (2 * end))
    expected = envelope * torch.exp(1j * (beta2 / 2 * omega**2 * z - omega * GRID.x))
    u = optics.gaussian(GRID, power=1.0, width=width, chirp=chirp, detuning=detuning)
    assert gap(through(optics.Fibre(1550, betas=[beta2]), u, z, watch=False), expected) < 1e-10


def test_a_soliton_s_phase_advances_by_half_the_kerr_phase_of_its_peak():
    fibre = optics.Fibre(1550, gamma=1.3, D=17)
    power = fibre.soliton_power(2.0)
    u = optics.sech(GRID, power=power, width=2.0)
    assert gap(through(fibre, u, 0.5, 200), u * np.exp(0.5j * 1.3 * power * 0.5)) < 1e-4


def test_the_kerr_phase_is_positive_and_the_loss_is_in_decibels_of_power():
    for fibre, length in ((SMF, 50), (optics.Fibre(1550, gamma=1.3e-3, loss=0.2, D=17, unit="m"), 5e4)):
        final = through(fibre, torch.full((512,), 0.01**0.5).double(), length, 100)[0]
        assert float(final.abs() ** 2) == pytest.approx(0.001, rel=1e-6)
        assert float(final.angle()) == pytest.approx(1.3 * 0.01 * 0.9 * 50 / math.log(10), rel=1e-6)


def test_raman_scattering_shifts_a_soliton_to_the_red_at_gordons_rate():
    grid, fibre, width = optics.window(1024, 20.0), optics.Fibre(1550, gamma=2.0, betas=[-20.0], raman=True), 0.3
    u = optics.sech(grid, power=fibre.soliton_power(width), width=width)
    final = snls.solve(fibre.equation(grid), u, 0.1, 1e-4).final
    raman_time = 0.18 * 2 * 0.0122**2 * 0.032 / (0.0122**2 + 0.032**2)  # the mean delay of the response
    shift = 8 * 20.0 * raman_time / (15 * width**4) * 0.1  # of the angular frequency
    found = float(mean_wavelength(final, grid) - mean_wavelength(u, grid))
    assert found == pytest.approx(shift * 1550**2 / (2 * math.pi * C * 1e-3), rel=0.02)
    assert centre(final, grid) > 0


def test_self_steepening_delays_the_peak():
    fibre = optics.Fibre(1550, gamma=1.0, betas=[0.0], self_steepening=True)
    u = optics.gaussian(GRID, power=1.0, width=5.0)
    period = 1550e-9 / (2 * math.pi * C) * 1e12
    assert float(centre(through(fibre, u, 2.0, 40))) == pytest.approx(1.5 * period * 2.0 / 2**0.5, rel=1e-3)


def test_tables_give_the_fibre_that_they_were_taken_from():
    omega0, wavelength = 2 * math.pi * C / 1550e3, np.linspace(1400, 1700, 61)
    offset = 2 * math.pi * C / (wavelength * 1e3) - omega0
    D = -2 * math.pi * C * 1e-3 / wavelength**2 * (-21 + 0.12 * offset)
    index = (
        (1.45e12 * omega0 / (C * 1e-3) + 4.9e6 * offset - 21 / 2 * offset**2 + 0.02 * offset**3)
        * C
        * 1e-15
        / (omega0 + offset)
    )
    u = optics.sech(GRID, power=1.0, width=1.0)
    expected = through(optics.Fibre(1550, betas=[-21, 0.12], loss=0.3), u, 0.2)
    loss = ([1400, 1700], [0.3, 0.3])
    for table in ({"D": (wavelength, D)}, {"index": np.array([wavelength, index])[:, ::-1]}):
        with silence():
            fibre = optics.Fibre(1550, loss=loss, **table)
            assert gap(through(fibre, u, 0.2), expected) < 1e-6
        assert (fibre.beta2, fibre.alpha) == pytest.approx((-21, 0.03 * math.log(10)))
    with pytest.warns(snls.ResolutionWarning, match="covers 1400 to 1700 nm, and the window"):
        fibre.equation(optics.window(1024, 10.0))
    sloped = optics.Fibre(1550, D=0, loss=([1500, 1600], [0.0, 2.0]))
    red = optics.gaussian(GRID, energy=1.0, width=5.0, detuning=-2.0)
    assert 10 * math.log10(snls.mass(through(sloped, red, 1.0), GRID)) == pytest.approx(
        -float(mean_wavelength(red) - 1500) / 50, rel=1e-3
    )


def test_shot_noise_is_one_photon_in_each_mode_on_any_grid():
    coarse, fine = (optics.with_shot_noise(torch.zeros(n).double(), optics.window(n, 1.0), 800, 4000) for n in (8, 16))
    v = torch.fft.fft(coarse, norm="forward")
    photon = H * (C / 800e-9 - 1e12 * torch.fft.fftfreq(8, 1 / 8).double())
    assert gap(1e-12 * v.abs() ** 2, photon) < 1e-8
    assert_mean(v / v.abs(), 0)
    assert gap(torch.fft.fft(fine, norm="forward")[:, :4], v[:, :4]) < 1e-12
    assert torch.equal(optics.with_shot_noise(0 * coarse[0], optics.window(8, 1.0), 800, first_sample=3), coarse[3])


def test_the_coherence_is_the_share_of_a_mode_that_is_alike_in_all_shots():
    grid = optics.window(8, 1.0)
    noise = optics.with_shot_noise(torch.zeros(8).double(), grid, 800, 4000)
    wavelength, g = optics.coherence(noise + (3 * H * C / 800e-9 * 1e12) ** 0.5, grid, 800)
    assert (float(wavelength[4]), float(g[4])) == pytest.approx((800, 0.75), abs=0.02)
    assert g[torch.arange(8) != 4].max() < 0.002
    assert optics.coherence(torch.stack([noise[0], 1j * noise[0]]), grid, 800).values.max() < 1e-14


@pytest.mark.parametrize("pmd", [None, 0.1])
def test_amplifiers_restore_the_signal_and_add_their_noise(pmd):
    grid, shape = optics.window(8, 100.0), (8,) if pmd is None else (2, 8)
    spans = [optics.Span(optics.Fibre(1550, loss=0.2, D=17, pmd=pmd), 100, noise_figure=5)] * 4
    u = optics.propagate(spans, grid, torch.full((2000, *shape), 0.03).double(), 100, backend="torch", watch=False)
    assert u.shape == (2000, 5, *shape)
    assert_mean(u[:, -1].mean(-1), 0.03)
    density = (10**2.5 - 1) * H * C / 1550e-9 / 2  # in W/Hz
    assert_mean((u - 0.03).abs().square().mean(-1).movedim(1, -1), torch.arange(5) * density * 8 / 100e-12)


def test_the_mean_group_delay_is_that_of_the_data_sheet():
    grid, spans = optics.window(4, 2000.0), [optics.Span(optics.Fibre(1550, D=0, pmd=0.5), 50)] * 2
    u = torch.stack([1 + torch.exp(1j * grid.dk * (grid.x - grid.origin)), 0 * grid.x]).expand(3000, 2, 4)
    v = torch.fft.fft(
        optics.propagate(spans, grid, u, 5, backend="torch", scheme=snls.Strang(), watch=False)[:, -1], norm="forward"
    )
    delay = 2 * ((v[..., 1] - v[..., 0]).abs().square().sum(-1)).sqrt() / grid.dk
    assert_mean(delay, 0.5 * 100**0.5)


def test_gradients_reach_the_numbers_of_a_data_sheet():
    def energy_and_peak(p):
        fibre = optics.Fibre(1550, gamma=p[0], loss=p[1], D=p[2], slope=p[3])
        u = optics.sech(grid := optics.window(32, 30.0), power=p[4], fwhm=p[5], chirp=p[6], delay=p[7])
        final = optics.propagate([optics.Span(fibre, 0.2, p[8], p[9])], grid, u, 0.1, backend="torch")[-1]
        return (final.abs() ** 2 * grid.x.cos()).sum()

    p = torch.tensor([1.3, 0.2, 17, 0.06, 1, 3, 0.5, 1, 5, 20], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(energy_and_peak, [p], rtol=1e-5)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: optics.Fibre(1.55, D=17), r"wavelength = 1\.55 nm .* looks like micrometres: multiply it by 1000"),
        (lambda: optics.Fibre(1550e-9, D=17), "looks like metres"),
        (lambda: optics.Fibre(1550, D=17e-6), r"looks like s/m²: multiply it by 1e\+06"),
        (lambda: optics.Fibre(1550, D=17, slope=56), "looks like s/m³"),
        (lambda: optics.Fibre(1550, betas=[-21.7e-27]), "looks like s²/m"),
        (lambda: optics.Fibre(1550, D=17, loss=4.6e-5), "looks like an exponent per metre"),
        (lambda: optics.Fibre(1550, D=17, loss=-0.2), "loss must be positive"),
        (lambda: optics.Fibre(1550, D=17, gamma=2.6e-20), "gamma = .* Check its unit"),
        (lambda: optics.Fibre(1550, D=math.nan), "D is not finite"),
        (lambda: optics.Fibre(1550, betas=[1, math.inf]), "betas must be finite"),
        (lambda: optics.Fibre(1550, betas=-21.7), "list that starts with beta_2"),
        (lambda: optics.Fibre(1550), "one of betas, D or index, not none"),
        (lambda: optics.Fibre(1550, D=17, betas=[1]), "not betas and D"),
        (lambda: optics.Fibre(1550, betas=[1], slope=0.05), "slope goes with one value of D"),
        (lambda: optics.Fibre(1550, D=17, unit="cm"), "unit must be"),
        (lambda: optics.Fibre(1550, D=([1.5, 1.6], [14, 20])), "table of D = 1.5 nm .* micrometres"),
        (lambda: optics.Fibre(1550, D=([1200, 1400], [-9, 7])), "covers 1200 to 1400 nm, but not the carrier"),
        (lambda: optics.Fibre(1550, D=([1500, 1600, 1700], [14, 20])), r"pair \(wavelengths, values\)"),
        (lambda: optics.Fibre(1550, index=([1500, 1600], [1.45, 1.44])), "at least 6 wavelengths"),
        (
            lambda: SMF.equation(optics.window(8192, 12.5)),
            r"frequencies pass zero.*at most 4835 points.*over 21\.18 ps",
        ),
        (lambda: optics.spectrum(torch.ones(8192), optics.window(8192, 12.5), 1550), "frequencies pass zero"),
        (lambda: optics.Fibre(1550, D=17, raman=True).equation(GRID), "cannot resolve the Raman response"),
        (lambda: optics.window(512, 100e-12), "looks like seconds"),
        (lambda: optics.sech(GRID, power=1, fwhm=50e-15), "looks like seconds"),
        (lambda: optics.sech(GRID, power=1, fwhm=200), "does not fit.*fs"),
        (lambda: optics.sech(GRID, power=1, fwhm=0.05), "too short"),
        (lambda: optics.sech(GRID, power=-3, fwhm=5), "dBm"),
        (lambda: optics.sech(GRID, power=1, fwhm=5, detuning=50), "GHz"),
        (lambda: optics.sech(GRID, power=1, energy=1, fwhm=5), "one of power and energy"),
        (lambda: optics.Span(SMF, 80_000), "loses 1.6e.04 dB.*must be in km"),
        (lambda: optics.Span(SMF, 80, gain=1000), "gain is in dB"),
        (lambda: optics.Span(SMF, 80, noise_figure=3, gain=-10), "below the amplifier's own loss"),
        (lambda: optics.Fibre(1550, gamma=1, D=-5).soliton_power(1), "anomalous dispersion"),
        (lambda: optics.coherence(torch.ones(1, 512), GRID, 1550), "at least two samples"),
    ],
)
def test_a_number_that_looks_like_another_unit_is_refused(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()
