"""Initial data.

Random data are addressed like the noise: sample `first_sample + i` has the same random numbers in any batch and on
any grid that has the mode. `samples=None` gives one state with no batch axis.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import philox
from .checks import finite_number, plain, positive_number, whole_number
from .grid import Grid, mode_numbers, on_cpu, wavenumbers


def _placed(u: Tensor, samples: int | None, dtype: torch.dtype, device: Any) -> Tensor:
    if not dtype.is_complex:
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}.")
    if samples is not None:
        u = u.expand(whole_number(samples, "samples"), -1)
    return u.to(torch.get_default_device() if device is None else device, dtype).contiguous()


def _random(grid: Grid, log_envelope: np.ndarray, samples: int | None, seed: int, first_sample: int) -> Tensor:
    count = 1 if samples is None else whole_number(samples, "samples")
    if count == 0:
        return torch.empty(0, grid.n, dtype=torch.complex128, device="cpu")
    ids = whole_number(first_sample, "first_sample") + torch.arange(count, device="cpu")[:, None]
    modes = torch.from_numpy(mode_numbers(grid.n))
    real, imaginary = philox.uniforms(whole_number(seed, "seed"), ids, 0, philox.INITIAL_DATA, modes)
    with torch._C._DisableFuncTorch():  # under torch.func even constants are wrapped
        v = torch.complex(2 * plain(real) - 1, 2 * plain(imaginary) - 1).numpy()
    # NumPy treats each row alike, where torch's reductions and transforms round differently in different batches.
    v = v * np.exp(log_envelope - log_envelope.max())
    u = torch.from_numpy(np.fft.ifft(v / np.linalg.norm(v, axis=-1, keepdims=True), norm="forward"))
    return u[0] if samples is None else u


def rough(
    grid: Grid,
    theta: float = 1.5,
    samples: int | None = None,
    seed: int = 0,
    *,
    first_sample: int = 0,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """Uniform random modes under (1 + k^2)^(-theta/2), with mean |u|^2 = 1: in H^s for s < theta - 1/2."""
    log_envelope = -finite_number(theta, "theta") / 2 * np.log1p(wavenumbers(grid) ** 2)
    return _placed(_random(grid, log_envelope, samples, seed, first_sample), samples, dtype, device)


def smooth(
    grid: Grid,
    width: float = 2.0,
    samples: int | None = None,
    seed: int = 0,
    *,
    first_sample: int = 0,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """Uniform random modes under exp(-k^2 / (2 width^2)), with mean |u|^2 = 1."""
    log_envelope = -((wavenumbers(grid) / positive_number(width, "width")) ** 2) / 2
    return _placed(_random(grid, log_envelope, samples, seed, first_sample), samples, dtype, device)


def soliton(
    grid: Grid,
    a: float = 1.0,
    lam: float = -1.0,
    *,
    center: float | None = None,
    velocity: float = 0.0,
    samples: int | None = None,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """sqrt(2/-lam) a sech(a y) e^{i velocity y/2}, with y the distance from `center` (default: the middle)."""
    if finite_number(lam, "lam") >= 0:
        raise ValueError(f"A soliton needs the focusing equation, lam < 0, not lam = {lam:g}.")
    half = grid.length / 2
    center = grid.origin + half if center is None else finite_number(center, "center")
    y = (on_cpu(grid) - center + half) % grid.length - half
    modulus = math.sqrt(2 / -lam) * positive_number(a, "a") / torch.cosh(a * y)
    return _placed(torch.polar(modulus, finite_number(velocity, "velocity") * y / 2), samples, dtype, device)


def plane_wave(
    grid: Grid,
    mode: int = 1,
    amplitude: complex = 1.0,
    *,
    samples: int | None = None,
    dtype: torch.dtype = torch.complex128,
    device: Any = None,
) -> Tensor:
    """amplitude e^{ikx} for the given mode number."""
    if mode not in mode_numbers(grid.n):
        raise ValueError(f"mode must be an integer from {-(grid.n // 2)} to {(grid.n - 1) // 2}, not {mode}.")
    return _placed(amplitude * torch.exp(1j * grid.dk * mode * on_cpu(grid)), samples, dtype, device)
