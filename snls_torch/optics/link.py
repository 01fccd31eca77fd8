"""Spans of fibre, each with an amplifier at its end."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..model.checks import coefficient, extremes, positive_number
from ..model.fourier import to_grid
from ..model.grid import Grid
from ..model.paths import BrownianPath
from ..solver.solve import solve
from .fibre import Fibre
from .quanta import AMPLIFIED, normals
from .units import DECIBEL, HBAR, carrier

MOST_DECIBELS = 100


@dataclass(frozen=True, eq=False)
class Span:
    """A length of fibre, in its unit, and then an amplifier.

    Args:
        noise_figure: in dB. None is an amplifier without noise.
        gain: in dB. The default makes up for the span's loss at the carrier.
    """

    fibre: Fibre
    length: float
    noise_figure: Any = None
    gain: Any = None

    def __post_init__(self) -> None:
        loss = extremes(self.fibre.alpha, "loss")[1] * positive_number(self.length, "length") / DECIBEL
        if loss > MOST_DECIBELS:
            raise ValueError(
                f"A span of {self.length:g} {self.fibre.unit} loses {loss:.4g} dB, and no light is left. Its length "
                f"must be in {self.fibre.unit}, and the loss in dB/km."
            )
        for name, least, most in (("gain", -MOST_DECIBELS, MOST_DECIBELS), ("noise_figure", 0, 40)):
            value = getattr(self, name)
            if value is not None and not least <= extremes(value, name)[0] <= extremes(value, name)[1] <= most:
                raise ValueError(
                    f"{name} is in dB, from {least} to {most}. For a ratio, pass 10 log10 of it, not {value}."
                )
        if extremes(self.noise_density, "The noise")[0] < 0:
            raise ValueError("The noise figure is below the amplifier's own loss, which no amplifier's can be.")

    @property
    def power_gain(self) -> Tensor:
        exponent = self.fibre.alpha * self.length if self.gain is None else DECIBEL * self.gain
        return torch.as_tensor(exponent, dtype=torch.float64).exp()

    @property
    def noise_density(self) -> Tensor:
        """(F G - 1) h nu / 2 in each polarisation, in W/THz, which is pJ."""
        if self.noise_figure is None:
            return 0 * self.power_gain
        figure = torch.as_tensor(DECIBEL * self.noise_figure, dtype=torch.float64).exp()
        return (figure * self.power_gain - 1) * HBAR * carrier(self.fibre.wavelength) / 2


def propagate(
    spans: Sequence[Span], grid: Grid, u0: Any, step: float, path: BrownianPath | None = None, **options: Any
) -> Tensor:
    """The fields (*batch, 1 + spans, *shape) at the start and after each amplifier. Other options are those of `solve`.

    Args:
        step: the longest, in each fibre's unit.
        path: the seed and the first sample of all noise. Two calls with the same path repeat it.
    """
    if not isinstance(spans, Sequence) or not spans or not all(isinstance(span, Span) for span in spans):
        raise TypeError("spans must be a list of at least one Span, such as [Span(fibre, 80, noise_figure=5)] * 10.")
    if len({span.fibre.wavelength for span in spans}) > 1:
        raise ValueError("The fibres of a link must share their carrier's wavelength.")
    equations = {fibre: fibre.equation(grid) for fibre in dict.fromkeys(span.fibre for span in spans)}
    states, path = [equations[spans[0].fibre].as_state(u0, "u0")], path or BrownianPath()
    for number, span in enumerate(spans):
        equation, steps = equations[span.fibre], math.ceil(span.length / positive_number(step, "step") - 1e-9) or 1
        solution = solve(equation, states[-1], span.length, span.length / steps, path=path, **options)
        assert isinstance(solution.path, BrownianPath)
        path, axes = dataclasses.replace(solution.path, t_start=0.0), (..., *[None] * len(equation.shape))
        u = coefficient(span.power_gain, "gain", solution.final).sqrt()[axes] * solution.final
        if span.noise_figure is not None:
            size = coefficient(span.noise_density / grid.length, "The noise", u).sqrt()[axes]
            u, size = torch.broadcast_tensors(u, size)
            u = u + size * to_grid(normals(path, AMPLIFIED, number, u, equation.shape)).to(u.dtype)
        states.append(u)
    return torch.stack(torch.broadcast_tensors(*states), -1 - len(equation.shape))
