"""Terms that an equation may lack, and how much of its residuals they predict."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...equations.base import Equation
from ...model.fourier import each_axis, squared, to_grid, to_modes
from ...model.grid import Grid
from ..base.data import Batch, ObservedData, SnapshotData
from .forecast import Forecast
from .observations import observed_in
from .response import felt_potential, free_modes, halfway, pushed, reals

POTENTIAL_MODES, FOLDS, NODES = 12, 8, 12
RIDGES = 1e-8, 1e-3, 0.1, 1.0  # few data need a strong one
# In samples and times back. The transition just before shares a snapshot, and so an error of measurement.
NEIGHBOURS = (1, 0), (0, 2), (0, 3)


def sigmas(values: Tensor) -> Tensor:
    """The mean over axis 0, in standard errors."""
    return values.mean(0) / (values.std(0) + 1e-300) * len(values) ** 0.5


def _forces(equation: Equation, state: Tensor) -> Iterator[Tensor]:
    """Other nonlinearities, dispersions and potentials, on the rows that have a mass."""
    grid: Grid = equation.grid
    u, ndim = equation.amplitudes(state), grid.ndim
    density = equation.density(state).unsqueeze(equation.row_axis)
    density, ks = density / density.mean(), [k / k.max() for k in each_axis(grid.k)]

    def filtered(symbol: Tensor, x: Tensor) -> Tensor:
        y = to_grid(symbol * to_modes(x, ndim), ndim)
        return y if x.is_complex() else y.real + y.imag  # an even symbol gives the one, and an odd one the other

    for potential in (
        1,
        density,
        density**2,
        density**3,
        density / (1 + density),
        filtered(squared(tuple(ks)), density),
    ):
        yield potential * u
    for k in ks:
        yield from (filtered(k, density) * u, filtered(k, density * u))
        yield from (filtered(symbol, u) for symbol in (k, k.abs(), k**2, k**3, k**4))
    if not equation.is_complex:
        yield from (
            u * u,
            *(filtered(k, u * u) for k in ks),
            *state.split(1, equation.row_axis)[1:] * bool(equation.components),
        )
    for axis, x in zip(grid.axes, each_axis(grid.x), strict=True):
        for mode in range(1, min(POTENTIAL_MODES // ndim + 1, (axis.n + 1) // 2)):
            yield from (wave(mode * axis.dk * x) * u for wave in (torch.cos, torch.sin))


def _echoes(accurate: Forecast, data: ObservedData, indices: np.ndarray) -> list[tuple[Tensor, Tensor]]:
    """Terms of any shape, which may change in time: the changes and potentials that neighbouring transitions felt."""
    if not isinstance(data, SnapshotData):
        return []
    found = []
    for shift in NEIGHBOURS:
        batch, spread = data.neighbours(indices, *shift)
        u, residual = halfway(accurate, batch, accurate.residuals(batch))
        w = felt_potential(accurate.equation, u, residual)[0].unsqueeze(accurate.equation.row_axis)
        change, w = (spread(x[:, 0] / batch["gap"].reshape(-1, *[1] * (x.ndim - 2))) for x in (residual, w))
        found.append((change, w))
    return found


def _effects(accurate: Forecast, batch: Batch, echoes: list[tuple[Tensor, Tensor]]) -> Tensor:
    """(batch, terms, entries). Each term acts along the calm run, and the linear flow carries what it adds."""
    equation, ndim, groups = accurate.equation, accurate.equation.grid.ndim, []
    nodes = max(3, NODES // observed_in(batch).frames.shape[1])
    for stretches in accurate.stretches(batch):
        rows, frames = stretches[0].rows, []
        u, effect = batch["before"][rows], None
        for stretch in stretches:
            stretch = stretch._replace(steps=2 * nodes * math.ceil(stretch.steps / (2 * nodes)))
            width = (stretch.end - stretch.start) / nodes
            run = accurate.advance(
                u, stretch, accurate.silence(stretch), stretch.start + width * (np.arange(nodes) + 0.5)
            )
            for state in run.u.unbind(1):
                forces = [*_forces(equation, state), *(w[rows] * equation.amplitudes(state) for _, w in echoes)]
                rates = torch.stack([*(pushed(equation, force) for force in forces), *(x[rows] for x, _ in echoes)], 1)
                added = width * to_modes(rates, ndim)
                effect = added if effect is None else free_modes(equation, effect, width) + added
            u, change = run.final, to_grid(free_modes(equation, effect, width / 2), ndim)  # type: ignore[arg-type]
            change = torch.cat([change, 1j * change], 1) if equation.is_complex else change.real
            frames.append((accurate.shown(batch, u[:, None] + change) - accurate.shown(batch, u[:, None] - change)) / 2)
        groups.append(torch.stack(frames, 2))
    return accurate.entries(batch, torch.cat(groups))


def _of_other_values(accurate: Forecast, batch: Batch) -> Tensor:
    """The exact effects of the equation's own numbers, each a little larger."""
    equation, calm = accurate.equation, accurate.calm(batch)
    values = {name: getattr(equation, name) for name in equation.coefficient_names}
    others = [equation.replaced(name, x * (1 + 1e-4)) for name, x in values.items() if isinstance(x, float) and x]
    return torch.cat(
        [calm[:, :0], *(1e4 * (accurate._replace(equation=other).calm(batch) - calm) for other in others)], 1
    )


def predictable_share(
    accurate: Forecast, data: ObservedData, indices: np.ndarray, residuals: Tensor, scale: Tensor
) -> tuple[float, float]:
    """By cross-validated regression on the terms' first-order effects. Returns the share, and its standard errors."""
    target, grams, moments = reals(residuals / scale), [], []
    for rows in np.array_split(np.arange(len(indices)), min(len(indices), math.ceil(residuals.numel() / 2**13))):
        batch, echoes = data.transitions(indices[rows]), _echoes(accurate, data, indices[rows])
        design = reals(
            torch.cat([_effects(accurate, batch, echoes), _of_other_values(accurate, batch)], 1) / scale[rows, None]
        )
        grams.append(design @ design.mT)
        moments.append((design @ target[rows, :, None])[..., 0])
    gram, moment, fold = torch.cat(grams), torch.cat(moments), torch.arange(len(target)) % FOLDS
    norms, total = gram.sum(0).diagonal(), target.square().sum(1)

    def validated(ridge: float) -> tuple[float, float]:
        penalty = torch.diag(ridge * norms + 1e-20 * norms.max())
        fits = [torch.linalg.solve(gram[fold != j].sum(0) + penalty, moment[fold != j].sum(0)) for j in range(FOLDS)]
        fit = torch.stack(fits)[fold]
        gains = (fit * (2 * moment - (gram @ fit[..., None])[..., 0])).sum(1)
        return float(gains.sum() / total.sum()), float(sigmas(gains / (total + total.median())))

    return max(map(validated, RIDGES))
