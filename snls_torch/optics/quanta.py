"""Noise that is counted in photons. A mode's is the same on every grid that has it, and in any batch."""

import math
from typing import Any

import torch
from torch import Tensor

from ..equations.base import Equation
from ..model.checks import as_state, whole_number
from ..model.fourier import to_grid
from ..model.grid import Grid
from ..model.noise import Channels
from ..model.paths import BrownianPath
from .units import HBAR, frequencies

SHOT, AMPLIFIED = 2**15, 2**15 + 1  # their places among a path's noises, far beyond any equation's


def states_on(u: Any, space: Grid | Equation) -> tuple[Tensor, Grid, tuple[int, ...]]:
    """With the grid, and the shape of one. An equation tells its polarisations from the batch."""
    if isinstance(space, Equation):
        return space.as_state(u), space.grid, space.shape
    return as_state(u, space.n), space, (space.n,)


def normals(path: BrownianPath, kind: int, event: int, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """For the modes of the states `like`: complex, with a mean square of 1."""
    samples = torch.arange(like.numel() // math.prod(shape), device=like.device)
    channels = Channels(shape[-1], two_sided=True, copies=math.prod(shape[:-1]))
    path = BrownianPath(path.seed, first_sample=path.first_sample)
    return path.draw(samples, samples.new_tensor([event]), 1, 1.0, 1, channels, {}, kind).reshape(like.shape)


def with_shot_noise(
    u: Any,
    grid: Grid | Equation,
    wavelength: float,
    samples: int | None = None,
    seed: int = 0,
    *,
    first_sample: int = 0,
) -> Tensor:
    """With one photon of random phase in each mode (Dudley, Genty and Coen, 2006).

    Args:
        samples: the length of a new first axis of independent copies.
    """
    u, grid, shape = states_on(u, grid)
    u = u if samples is None else u.expand(whole_number(samples, "samples", least=1), *u.shape)
    sizes = torch.from_numpy(HBAR * frequencies(grid, wavelength) / grid.length).to(u.device).sqrt()
    phases = normals(BrownianPath(seed, first_sample=first_sample), SHOT, 0, u, shape).sgn()
    return u + to_grid(sizes * phases).to(u.dtype)
