"""Initial data.

Each function takes a grid, for one complex field, or an equation, for a state of that equation. Random data are
addressed like the noise: sample `first_sample + i` has the same random numbers in any batch and on any grid that has
the mode. `samples=None` gives one state with no batch axis.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import philox
from .checks import finite_number, plain, positive_number, whole_number
from .grid import Grid, for_each_axis, mesh, mode_numbers, points, squared_wavenumbers
from .memory import require_memory
from .solitons import bright_soliton

__all__ = ["plane_wave", "rough", "smooth", "soliton"]

Space = Any  # a `Grid` or an `Equation`
MODES_AT_ONCE = 2**17  # the generator's temporaries are many times the size of what it draws


def _grid(space: Space) -> Grid:
    if not isinstance(grid := getattr(space, "grid", space), Grid):
        raise TypeError(f"Initial data need a Grid or an equation, not {type(space).__name__}.")
    require_memory(48 * grid.size, f"Making a state of shape {grid.shape}", "Use fewer points.")
    return grid


def _state(space: Space, waves: np.ndarray) -> np.ndarray:
    return waves.squeeze(-1 - space.ndim) if isinstance(space, Grid) else space.state_of(waves)


def _placed(u: Any, space: Space, samples: int | None, dtype: torch.dtype, device: Any) -> Tensor:
    """From one state, or one for each sample. For a real equation, `dtype` gives just the precision."""
    if not getattr(space, "is_complex", True) and (dtype.is_complex or dtype.is_floating_point):
        dtype = dtype.to_real()
    elif not dtype.is_complex:
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}.")
    u = u if isinstance(u, Tensor) else torch.from_numpy(np.require(u, requirements=["C", "W"]))
    if samples is not None:
        u = u.expand(whole_number(samples, "samples"), *space.shape)
    return u.to(torch.get_default_device() if device is None else device, dtype).contiguous()


def _random(space: Space, log_envelope: np.ndarray, samples: int | None, seed: int, first_sample: int) -> np.ndarray:
    count, fields = max(1, 1 if samples is None else whole_number(samples, "samples")), getattr(space, "fields", 1)
    shape, dims = log_envelope.shape, tuple(range(-log_envelope.ndim, 0))
    require_memory(64 * count * fields * log_envelope.size, f"Making {count} random states", "Make fewer at once.")
    ids = whole_number(first_sample, "first_sample") + torch.arange(count, device="cpu")[:, None, None]
    streams = philox.INITIAL_DATA + philox.STREAMS * torch.arange(fields, device="cpu")[:, None]
    v = np.empty((count, fields, log_envelope.size), complex)
    for first in range(0, log_envelope.size, MODES_AT_ONCE):
        index = np.unravel_index(np.arange(first, min(first + MODES_AT_ONCE, log_envelope.size)), shape)
        modes = [torch.from_numpy(mode_numbers(n)[i]) for n, i in zip(shape, index, strict=True)]
        real, imaginary = philox.uniforms(whole_number(seed, "seed"), ids, 0, streams, *modes)
        with torch._C._DisableFuncTorch():  # under torch.func even constants are wrapped
            v[..., first : first + MODES_AT_ONCE] = torch.complex(2 * plain(real) - 1, 2 * plain(imaginary) - 1).numpy()
    # NumPy treats each row alike, where torch's reductions and transforms round differently in different batches.
    v *= (
        np.exp(log_envelope - log_envelope.max()) * (1.0 if isinstance(space, Grid) else space.modes_in_use())
    ).ravel()
    v /= fields**0.5 * np.linalg.norm(v, axis=-1, keepdims=True)
    v = v.reshape(count, fields, *shape)
    u = _state(space, np.fft.ifftn(v, axes=dims, norm="forward", out=v))
    if not np.iscomplexobj(u):
        u = u / np.sqrt((space.amplitudes(u) ** 2).mean(dims).sum(-1)).reshape(-1, *[1] * (u.ndim - 1))
    return u[0] if samples is None else u


def rough(
    grid: Space,
    theta: float = 1.5,
    samples: int | None = None,
    seed: int = 0,
    *,
    first_sample: int = 0,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """Uniform random modes under (1 + k^2)^(-theta/2), with mean |u|^2 = 1: in H^s for s < theta - 1/2."""
    log_envelope = -finite_number(theta, "theta") / 2 * np.log1p(squared_wavenumbers(_grid(grid)))
    return _placed(_random(grid, log_envelope, samples, seed, first_sample), grid, samples, dtype, device)


def smooth(
    grid: Space,
    width: float = 2.0,
    samples: int | None = None,
    seed: int = 0,
    *,
    first_sample: int = 0,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """Uniform random modes under exp(-k^2 / (2 width^2)), with mean |u|^2 = 1."""
    log_envelope = -((np.sqrt(squared_wavenumbers(_grid(grid))) / positive_number(width, "width")) ** 2) / 2
    return _placed(_random(grid, log_envelope, samples, seed, first_sample), grid, samples, dtype, device)


def soliton(
    grid: Space,
    a: float = 1.0,
    lam: float | None = None,
    *,
    center: float | None = None,
    velocity: float = 0.0,
    samples: int | None = None,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """sqrt(2/-lam) a sech(a y) e^{i velocity y/2}, with y the distance from `center` (default: the middle).

    The default `lam` is -1. An equation gives its own soliton of width 1/a, for its own `lam`. On several axes it is
    a line or plane soliton, which varies along the first alone.
    """
    space, whole = grid, _grid(grid)
    grid = whole.axes[0]
    a, velocity, half = positive_number(a, "a"), finite_number(velocity, "velocity"), grid.length / 2
    center = grid.origin + half if center is None else finite_number(center, "center")
    y = (points(grid) - center + half) % grid.length - half
    if space is not whole and lam is not None:
        raise ValueError("An equation has its own lam. Leave lam out.")
    u = (
        bright_soliton(y, a, -1.0 if lam is None else lam, velocity)
        if space is whole
        else space.soliton_at(y, a, velocity)
    )
    return _placed(np.broadcast_to(u[(..., *[None] * (whole.ndim - 1))], space.shape), space, samples, dtype, device)


def plane_wave(
    grid: Space,
    mode: Any = 1,
    amplitude: complex = 1.0,
    *,
    samples: int | None = None,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """amplitude e^{ikx} for the given mode number: its real part for a real equation, and shared among fields.

    On several axes, `mode` has a number for each. One number is that of the first, with 0 for the others.
    """
    space, grid, fields = grid, _grid(grid), getattr(grid, "fields", 1)
    modes = for_each_axis(mode if np.ndim(mode) else (mode, 0, 0)[: grid.ndim], grid.ndim, "mode")
    wave: Any = 1.0
    for axis, m, x in zip(grid.axes, modes, mesh(grid, points), strict=True):
        if m not in mode_numbers(axis.n):
            raise ValueError(f"mode must be an integer from {-(axis.n // 2)} to {(axis.n - 1) // 2}, not {m}.")
        wave = wave * np.exp(1j * axis.dk * m * x)
    waves = np.broadcast_to(wave / fields**0.5, (fields, *grid.shape))
    u, turned = (torch.from_numpy(np.array(_state(space, phase * waves))) for phase in (1, 1j))
    u = amplitude * u if u.is_complex() else amplitude.real * u + (amplitude + 0j).imag * turned
    return _placed(u, space, samples, dtype, device)
