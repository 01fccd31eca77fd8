"""Which spectral phase turns a pulse into a flat top at the far end of a nonlinear fibre?"""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls
from snls_torch import optics

from ..common import Row, panels

FIBRE = optics.Fibre(1550, gamma=10.0, loss=0.8, D=-4.0, slope=0.02)
GRID, LENGTH, TERMS = optics.window(256, 60.0), 0.5, 24
PULSE = optics.gaussian(GRID, power=2.0, fwhm=1.2)


def design(iterations: int = 150) -> tuple[list[Row], Figure]:
    """A shaper can change only the phase of each frequency. That is a sum of Gaussian bumps, and a parabola."""
    equation, k, centres = FIBRE.equation(GRID), GRID.k, torch.linspace(-4, 4, TERMS - 1, dtype=torch.float64)
    basis = torch.cat([k[None] ** 2 / 4, torch.exp(-(((k - centres[:, None]) / (centres[1] - centres[0])) ** 2) / 2)])
    weights = torch.zeros(TERMS, dtype=torch.float64, requires_grad=True)

    def output() -> Tensor:
        shaped = torch.fft.ifft(torch.exp(1j * (weights @ basis)) * torch.fft.fft(PULSE))
        return snls.solve(equation, shaped, LENGTH, LENGTH / 100).final.abs() ** 2

    unshaped, target = output().detach(), torch.exp(-((GRID.x / 7) ** 8))
    target = target * unshaped.sum() / target.sum()
    optimizer = torch.optim.LBFGS([weights], max_iter=iterations, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        (value := (output() - target).square().sum() / target.square().sum()).backward()
        return value.detach()

    before = float(loss().sqrt())
    optimizer.step(loss)
    end, (figure, (powers, phases)) = output().detach(), panels(2)
    for values, style, label in (
        (unshaped, "C0", "output, unshaped"),
        (end, "C1", "output, shaped"),
        (target, "k--", "wanted"),
    ):
        powers.plot(GRID.x, values, style, label=label)
    powers.set(xlabel="delay, ps", ylabel="power, W", xlim=(-15, 15))
    powers.legend(fontsize=8)
    wavelength, phase = optics.wavelengths(GRID, 1550), weights.detach() @ basis
    lit = (wavelength - 1550).abs() < 4
    phases.plot(wavelength[lit], torch.fft.fftshift(phase - phase[0])[lit])
    phases.set(xlabel="wavelength, nm", ylabel="phase of the shaper, rad")
    return [{"error without the shaper": before, "error": float(loss().sqrt())}], figure
