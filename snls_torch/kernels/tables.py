"""The constant tables of a kernel, computed in double precision and laid out in its order of modes."""

from typing import Any, NamedTuple

import numpy as np

from ..equations.maps.resonance import nyquist_defect
from ..equations.maps.rotation import chirp_spectrum, coupling
from ..equations.maps.spectral import GAUSS_NODES, flow_multiplier, flow_slope, reciprocal
from ..model.grid import Grid, mode_numbers
from ..schemes.averaged import AveragedResonance
from ..schemes.base import Scheme
from ..schemes.crank_nicolson import CrankNicolson
from ..schemes.midpoint import ResonanceMidpoint
from ..schemes.splitting import Splitting, flows_between
from . import layout
from .fft import mode_order, tile_blocks, twiddles
from .rows import allocate, fill
from .vectors import lanes


class Tables(NamedTuple):
    rows: np.ndarray
    slots: np.ndarray
    size: int
    bands: int
    rank: int
    padded: bool


def row_size(n: int, dtype: Any) -> int:
    width = lanes(8 * np.dtype(dtype).itemsize)
    return max(1 << (n - 1).bit_length(), width * tile_blocks(width))


def _bluestein(n: int, size: int, width: int) -> dict[int, np.ndarray]:
    j, lag = np.arange(n), mode_numbers(2 * size)

    def half_turns(count: np.ndarray) -> np.ndarray:
        return np.exp(4j * np.arctan(np.longdouble(1)) * (count % (2 * n)) / n).astype(complex)

    return {
        layout.CHIRP_IN: half_turns(2 * j * (n // 2) - j**2),
        layout.CHIRP_OUT: half_turns(-(j**2)),
        layout.CHIRP_SPECTRUM: np.fft.fft(half_turns(lag**2) * (abs(lag) < n), norm="forward")[
            mode_order(2 * size, width)
        ],
    }


def _multipliers(scheme: Scheme, grid: Grid, dt: float) -> np.ndarray:
    """The rows from FLOWS on, in FFT order."""
    if isinstance(scheme, CrankNicolson):
        return scheme.multipliers(grid, dt)
    if isinstance(scheme, Splitting):
        return flows_between(grid, dt, scheme.nodes)
    times = GAUSS_NODES if isinstance(scheme, AveragedResonance) else (1.0,)
    return flow_multiplier(grid.dk * mode_numbers(grid.n), dt * np.array(times)[:, None])


def build(scheme: Scheme, grid: Grid, dt: float, dtype: Any) -> Tables:
    n, size, width = grid.n, row_size(grid.n, dtype), lanes(8 * np.dtype(dtype).itemsize)
    order = mode_order(size, width)
    modes = mode_numbers(size)[order]
    kept, k = (-(n // 2) <= modes) & (modes <= (n - 1) // 2), grid.dk * modes
    # With no shift the odd points repeat the even ones, which is the unpadded scheme.
    padded = not isinstance(scheme, ResonanceMidpoint) or scheme.padding
    rows = {
        layout.TWIDDLES: twiddles(size if n == size else 2 * size, width),
        **(_bluestein(n, size, width) if n < size else {}),
        layout.SHIFT: np.exp(1j * np.pi * modes / size * padded),
        layout.KEEP: kept / (2 * size),
        **{layout.FLOWS + i: row[modes % n] * kept for i, row in enumerate(_multipliers(scheme, grid, dt))},
        layout.IS_MEAN: 1.0 * (modes == 0),
        layout.INVERSE_K: reciprocal(k),
        layout.SLOPE: flow_slope(k, dt) * reciprocal(k),
        layout.LOW_SLOPE: flow_slope(k, dt) / (2 * size),
        layout.HIGH_SLOPE: flow_slope(grid.dk * (size - abs(modes)), dt) / (2 * size),
        layout.DEFECT: nyquist_defect(grid, dt)[modes % n],
    }
    bands = rank = 0
    if isinstance(scheme, AveragedResonance):
        left, right, after, before, diagonal = coupling(grid, dt)
        bands, rank = len(after), len(left)
        rows[layout.DIAGONAL] = np.append(0, diagonal)[abs(modes) * kept]
        rows[layout.ROTATION_CHIRP] = chirp_spectrum(grid, dt, size)[order] / size
        factors = [*(row for pair in zip(before, after, strict=True) for row in pair), *(right + 1j * left)]
        rows |= dict(enumerate(factors, start=layout.COUPLING))
    table = allocate(max(rows) + 1, size, dtype)
    for index, values in rows.items():
        fill(table, index, values)
    table[abs(table) < np.finfo(dtype).tiny ** 0.5] = 0  # products with these would be subnormal, which is slow
    return Tables(table, np.argsort(modes)[size // 2 - n // 2 :][:n].copy(), size, bands, rank, padded)
