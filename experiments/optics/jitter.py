"""Amplifiers shake a soliton's frequency, and dispersion turns that into jitter (Gordon and Haus, 1986)."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import snls_torch as snls
from snls_torch import optics

from ..common import Row, panels

FIBRE = optics.Fibre(1550, gamma=1.3, loss=0.2, betas=[-0.5])
SPAN, GRID, WIDTH = optics.Span(FIBRE, 25.0, noise_figure=4.0), optics.window(128, 300.0), 10.0
BATCH = 1000


def gordon_haus(spans: int, energy: float) -> np.ndarray:
    """The variance of the arrival time after each amplifier: from all the kicks to the frequency, and to the time."""
    noise, done = float(SPAN.noise_density) / energy, np.arange(spans + 1)
    walks = (FIBRE.beta2 * SPAN.length) ** 2 * (done - 1) * done * (2 * done - 1) / 6
    return 2 * noise / (3 * WIDTH**2) * walks + math.pi**2 * noise * WIDTH**2 / 6 * done


def arrival(u: Tensor) -> Tensor:
    """The centre of the power in the pulse's slot, above the floor of noise that is found outside it."""
    power, slot = u.abs() ** 2, GRID.x.abs() < 6 * WIDTH
    above = power[..., slot] - power[..., ~slot].mean()
    return above @ GRID.x[slot] / above.sum(-1)


def jitter(spans: int = 200, batches: int = 8) -> tuple[list[Row], Figure]:
    """The pulse is launched so that its power, averaged over a span, is that of a soliton."""
    gain, samples = float(SPAN.power_gain), batches * BATCH
    u0 = optics.sech(GRID, power=FIBRE.soliton_power(WIDTH) * gain * math.log(gain) / (gain - 1), width=WIDTH)

    def arrivals(first: int) -> Tensor:
        link, path = [SPAN] * spans, snls.BrownianPath(first_sample=first)
        u = optics.propagate(link, GRID, u0.expand(BATCH, -1), SPAN.length / 2, path, scheme=snls.GaussSplitting())
        return torch.stack([arrival(x) for x in u.unbind(1)], 1)

    found = torch.cat([arrivals(first) for first in range(0, samples, BATCH)]).std(0).numpy()
    law, z = gordon_haus(spans, float(snls.mass(u0, GRID))) ** 0.5, SPAN.length * np.arange(spans + 1)
    error, (figure, (axis,)) = found / (2 * samples) ** 0.5, panels(1)
    axis.errorbar(z[::10], found[::10], 2 * error[::10], fmt=".", label=f"{samples} pulses, 2 standard errors")
    axis.plot(z, law, "k--", label="Gordon-Haus")
    axis.set(xlabel="distance, km", ylabel="timing jitter, ps")
    axis.legend()
    return [{"km": z[j], "jitter": found[j], "error": error[j], "law": law[j]} for j in (spans // 2, spans)], figure
