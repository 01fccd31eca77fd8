"""Coefficients as a step sees them, and those that are functions of the wavenumber."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..model.checks import as_tensor, call_on, coefficient, finite_number, hold
from ..model.grid import Grid, arguments, squared_wavenumbers, wavenumbers
from ..model.messages import AmbiguityWarning, warn
from .profiles import require_axes
from .signatures import required_parameters


class Coefficients:
    """An equation's coefficients as attributes. They are tensors that broadcast against its states."""

    def __init__(self, named: dict[str, Tensor]) -> None:
        self._named = named

    def __contains__(self, name: str) -> bool:
        return name in self._named

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._named:
            raise AttributeError(
                f"There is no coefficient {name!r} here, only {[*self._named]}. Pass each to Equation.__init__, and "
                "name those of the linear flow in `linear`."
            )
        return self._named[name]

    def of_term(self, index: int) -> "Coefficients":
        return Coefficients(self.starting_with(term_prefix(index)))

    def starting_with(self, prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): x for name, x in self._named.items() if name.startswith(prefix)}

    def also(self, **more: Tensor) -> "Coefficients":
        return Coefficients(self._named | more)


def term_prefix(index: int) -> str:
    return f"terms.{index}."


def _require_real(values: Any, name: str) -> Tensor:
    if (values := as_tensor(values, name)).is_complex():
        raise ValueError(
            f"{name} must be real, but is {values.dtype}. A phase belongs in the dispersion, Omega(k), and a loss or "
            "gain in terms.Damping."
        )
    return values


def hold_symbol(module: nn.Module, key: str, value: Any, name: str) -> None:
    """A real number for each sample, or a function of the wavenumbers."""
    if not callable(value):
        _require_real(value, name)
    hold(module, key, value, functions=value is not None)


def symbol(value: Any, name: str, grid: Grid, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Against states of this shape: a function's value at each mode, or a number's on axes of length 1.

    On a grid of several axes, a function of one argument gets |k|, and any other gets the wavenumbers of each axis.
    """
    if not callable(value):
        return coefficient(value, name, like)[(..., *[None] * len(shape))]
    k = arguments(grid, wavenumbers)
    if grid.ndim > 1 and len(required := required_parameters(value)) not in (0, grid.ndim):
        if len(required) > 1:
            raise ValueError(f"{name} takes {len(required)} arguments, but must take |k| or one for each axis.")
        k = [torch.from_numpy(np.sqrt(squared_wavenumbers(grid)))]
    values = _require_real(call_on(value, k, like.new_empty(0, dtype=torch.float64)), name)
    if grid.ndim > 1:
        require_axes(values, grid, name)
    elif values.ndim and values.shape[-1] not in (1, grid.n):
        raise ValueError(f"{name} gave {values.shape[-1]} values on its last axis for the {grid.n} wavenumbers.")
    try:
        values = coefficient(values, name, like)
    except ValueError:
        wrong = ~values.to(like.dtype.to_real()).isfinite().cpu() & torch.ones_like(k[0], dtype=torch.bool)
        at = tuple(wrong.nonzero()[0, -grid.ndim :].tolist())
        where = ", ".join(f"{component[at]:.6g}" for component in arguments(grid, wavenumbers))
        raise ValueError(f"{name} is not finite at k = {where}.") from None
    return values.reshape(*[1] * (len(shape) - values.ndim), *values.shape)


def check_symbol(value: Any, name: str, grid: Grid) -> None:
    if callable(value):
        with torch.no_grad():
            symbol(value, name, grid, grid.shape, torch.empty(0, dtype=torch.float64, device="cpu"))
    elif isinstance(value, float):
        finite_number(value, name)
    if isinstance(value, Tensor) and value.shape == grid.shape:
        doubt = f"{name} has shape {grid.shape}, which means a number for each of {grid.size} samples."
        warn(f"{doubt} For a value at each wavenumber, pass a function: lambda k: values.", AmbiguityWarning)
