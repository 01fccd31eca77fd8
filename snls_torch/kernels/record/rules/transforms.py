"""Fourier transforms, and the filters that a kernel takes whole."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.array_utils import normalize_axis_tuple

from ....model.fourier import product_filter, real_filter
from ...errors import Untraceable
from .. import dtypes, fields, fourier, rows
from ..table import RULES, Rule
from ..tensor import Operand, Traced, each, lift, pointwise
from .shapes import pad

FORWARD, INVERSE = -1, 1  # the sign of the exponent
Axes = int | Sequence[int] | None


def _check(x: Traced, norm: str | None) -> None:
    if not dtypes.is_floating(x.dtype) or norm not in (None, "forward", "backward", "ortho"):
        raise TypeError(f"{x.dtype}, with norm={norm!r}")


def _on_the_grid(sign: int, /, input: Traced, s: None = None, dim: Axes = None, norm: str | None = None) -> Traced:
    """Along some of the axes of a grid that has several."""
    _check(input, norm)
    if not fields.is_field(input) or s is not None:
        raise Untraceable("a transform over several axes with padding, or off the grid's axes")
    axes = range(input.ndim) if dim is None else normalize_axis_tuple(dim, input.ndim)
    return fields.transformed(input, axes, sign, norm)


def _on_a_plane(sign: int, /, input: Traced, s: None = None, dim: Axes = (-2, -1), norm: str | None = None) -> Traced:
    return _on_the_grid(sign, input, s, dim, norm)


def _length(x: Traced, n: int | None, default: int, dim: int, norm: str | None) -> int:
    """Of a transform in one dimension, whose arguments are checked."""
    _check(x, norm)
    if rows.geometry().axes:
        raise Untraceable("a real transform on a grid of several axes")
    if dim not in (-1, x.ndim - 1) or x.length == 1:
        raise Untraceable("a transform along another axis than that of the grid")
    if n is not None and n < 2:
        raise TypeError(f"n={n}")
    return n or default


def _normalised(x: Traced, n: int, sign: int, norm: str | None) -> Traced:
    factor = fields.scaling(n, sign, norm)
    return x if factor == 1 else Traced(pointwise(lambda z: z * factor, x).cells, x.dtype)


def _on_a_line(sign: int, /, input: Traced, n: int | None = None, dim: int = -1, norm: str | None = None) -> Traced:
    if rows.geometry().axes:
        return _on_the_grid(sign, input, n, dim, norm)  # type: ignore[arg-type]
    n = _length(input, n, input.length, dim, norm)
    cells = each(lambda row: fourier.dft(row, sign), pad(input, (0, n - input.length)).cells)
    return _normalised(Traced(cells, input.dtype.to_complex()), n, sign, norm)


def _rfft(input: Traced, n: int | None = None, dim: int = -1, norm: str | None = None) -> Traced:
    if input.complex:
        raise TypeError("a complex input")
    n = _length(input, n, input.length, dim, norm)
    modes: Any = _on_a_line(FORWARD, input, n, dim, norm)
    return modes[..., : n // 2 + 1].clone()


def _irfft(input: Traced, n: int | None = None, dim: int = -1, norm: str | None = None) -> Traced:
    n = _length(input, n, 2 * input.length - 2, dim, norm)
    cells: Any = np.empty_like(input.cells)
    for sample in np.ndindex(cells.shape[: input.ndim > 1]):  # only fields of one sample may share a transform
        own = list(input.cells[sample].flat)
        cells[sample].flat = [y for i in range(0, len(own), 2) for y in fourier.real_dfts(own[i : i + 2], n)]
    return _normalised(Traced(cells, input.dtype.to_real()), n, INVERSE, norm)


def _real_filter(multiplier: Operand, x: Traced) -> Traced:
    if fields.is_field(x):
        return torch.fft.ifft(multiplier * torch.fft.fft(x)).real
    return Traced(each(fourier.real_filter, lift(multiplier).cells, x.cells), x.dtype)


_RECORDS: dict[Any, Any] = {
    torch.fft.fft: functools.partial(_on_a_line, FORWARD),
    torch.fft.ifft: functools.partial(_on_a_line, INVERSE),
    torch.fft.fft2: functools.partial(_on_a_plane, FORWARD),
    torch.fft.ifft2: functools.partial(_on_a_plane, INVERSE),
    torch.fft.fftn: functools.partial(_on_the_grid, FORWARD),
    torch.fft.ifftn: functools.partial(_on_the_grid, INVERSE),
    torch.fft.rfft: _rfft,
    torch.fft.irfft: _irfft,
    real_filter: _real_filter,
    product_filter: fields.product_filter,
}
RULES.update({function: Rule(record) for function, record in _RECORDS.items()})
