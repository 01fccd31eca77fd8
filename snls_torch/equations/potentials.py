"""A potential: its values on the grid and, if it is a function, which of its arguments is the time."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..model.checks import as_real, at_home, call_on, coefficient, has_values, hold, host_any, require_finite
from ..model.fourier import interpolated
from ..model.grid import Grid, on_cpu
from ..model.holder import Holder
from ..model.messages import AmbiguityWarning, warn

TIME = ("t", "time")
SPACE = ("x", "xs", "pos", "position", "points")
Slot = int | str | None  # the position of the time, its keyword, or None for V(x)


def _parameters(function: Any) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except ValueError:  # a built-in such as torch.cos
        return []
    return [p for p in parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _name(parameter: inspect.Parameter) -> str:
    return parameter.name.strip("_")


def _open_times(function: Any) -> list[inspect.Parameter]:
    """Arguments after the first that are named as a time, and that `functools.partial` has not set."""
    bound = getattr(function, "keywords", ())
    return [p for p in _parameters(function)[1:] if _name(p) in TIME and p.name not in bound]


def _is_placeholder(parameter: inspect.Parameter) -> bool:
    default = parameter.default
    return default is parameter.empty or default is None or (isinstance(default, int | float) and default == 0)


def time_slot(function: Any) -> Slot:
    """Names decide. Where they do not, two arguments are (t, x)."""
    required = [p for p in _parameters(function) if p.default is p.empty]
    if len(required) > 2:
        raise ValueError(f"A potential must be V(x) or V(t, x), but this one takes {len(required)} arguments.")
    if len(required) == 2 and required[1].kind is not required[1].KEYWORD_ONLY:
        first, second = map(_name, required)
        return int(first in SPACE or (second in TIME and first != "z"))  # along a fibre, z is what advances
    times = [p for p in _open_times(function) if _is_placeholder(p)]
    return None if not times else 1 if times[0].kind is times[0].POSITIONAL_ONLY else times[0].name


def warn_of_other_readings(function: Any) -> None:
    parameters = _parameters(function)
    for parameter in _open_times(function):
        if parameter.default is parameter.empty and _name(parameters[0]) == "z":
            reading = "z is taken as the variable that advances, and t as the grid. To say which, name them (t, x)."
        elif not _is_placeholder(parameter) and sum(p.default is p.empty for p in parameters) < 2:
            reading = (
                f"{parameter.name} stays at its default for the whole run. Remove the default to let it advance, "
                "or set it with functools.partial to keep it."
            )
        else:
            continue
        warn(f"In the potential V({', '.join(p.name for p in parameters)}), {reading}", AmbiguityWarning)


def call(function: Any, slot: Slot, t: Tensor, x: Tensor) -> Any:
    return function(x, **{slot: t}) if isinstance(slot, str) else function(x, t) if slot else function(t, x)


class WithPotential(Holder):
    grid: Grid
    potential: Any

    def _hold_potential(self, potential: Any) -> None:
        hold(self, "potential", potential, functions=True)
        if callable(potential):
            warn_of_other_readings(potential)

    @property
    def time_dependent(self) -> bool:
        return callable(self.potential) and time_slot(self.potential) is not None

    def potential_values(self, like: Tensor, t: float | None = None) -> Tensor:
        """V on the grid, (..., n). Give `t` if and only if the potential depends on time."""
        if t is not None and callable(self.potential):
            return self.potential_series(like, [t]).squeeze(-2)
        values = call_on(self.potential, on_cpu(self.grid), like) if callable(self.potential) else self.potential
        return self._on_grid(coefficient(values, "the potential", like), like)

    def _on_grid(self, values: Tensor, like: Tensor) -> Tensor:
        n = self.grid.n
        if values.ndim > 0 and values.shape[-1] not in (1, n):
            raise ValueError(f"The potential has {values.shape[-1]} values on its last axis, but the grid has {n}.")
        if values.shape[-2:] == (n, 1):
            doubt = (
                f"The potential has shape {tuple(values.shape)}, which means a constant for each of {n} samples. "
                f"For V(x), pass V[..., 0]; for constants, pass V.expand(..., {n})."
            )
            if like.shape[:-1].numel() % n:
                raise ValueError(doubt)
            warn(doubt, AmbiguityWarning)
        return values.expand(*values.shape[:-1], n)

    def potential_series(self, like: Tensor, times: list[float]) -> Tensor:
        """V(t, x) at each time, (..., times, n). It waits for the device twice at most, however many they are."""
        function, slot = self.potential, time_slot(self.potential)
        has_weights = isinstance(function, nn.Module) and next(function.parameters(), None) is not None

        def series(device: torch.device, dtype: torch.dtype, clock: torch.dtype) -> Tensor:
            x = on_cpu(self.grid).to(device, dtype)

            def at(t: Tensor) -> Tensor:
                values = as_real(call(function, slot, t, x), "the potential")
                return self._on_grid(values.to(like.device, like.dtype.to_real()), like)

            return _for_each(at, torch.from_numpy(np.array(times, float)).to(device, clock))

        def attempt(device: torch.device, dtype: torch.dtype) -> Tensor:
            if dtype != torch.float64 and not has_weights:  # time is float64, unless the function cannot take that
                with contextlib.suppress(RuntimeError):
                    return series(device, dtype, torch.float64)
            return series(device, dtype, dtype)

        values = at_home(function, like, attempt)
        if host_any(~values.isfinite()):
            for t, one in zip(times, values.unbind(-2), strict=True):
                require_finite(one, f"the potential at t = {t:g}")
        return values

    def _on_points(self, size: int, names: Sequence[str]) -> Self:
        """A copy on a finer grid, in which those of these attributes that are values on the grid are interpolated."""
        fine = self
        for name in names:
            values = getattr(self, name)
            on_grid = isinstance(values, Tensor) and values.shape[-1:] == (self.grid.n,)
            fine = fine.replaced(name, interpolated(values, size) if on_grid else values)
        fine.grid = dataclasses.replace(self.grid, n=size)
        return fine


def _for_each(at: Callable[[Tensor], Tensor], times: Tensor) -> Tensor:
    """One call serves all times, if `vmap` gives what single calls do at the first and the last."""
    if len(times) > 2:
        ends = torch.stack(torch.broadcast_tensors(at(times[0]), at(times[-1])))
        with contextlib.suppress(Exception):  # a real fault is met again below
            values = torch.vmap(at)(times)
            if not has_values(values) or torch.allclose(values[:: len(times) - 1], ends, 1e-5, 1e-7):
                return values.movedim(0, -2)
    return torch.stack(torch.broadcast_tensors(*map(at, times)), -2)
