"""What may vary in time and space, as a potential or a source: its values, and which argument is the time."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..model.checks import as_complex, as_real, at_home, call_on, has_values, host_any, require_finite
from ..model.fourier import interpolated
from ..model.grid import Grid, on_cpu
from ..model.holder import Holder
from ..model.messages import AmbiguityWarning, warn
from .maps.spectral import added

TIME = ("t", "time")
SPACE = ("x", "xs", "pos", "position", "points")
Held = TypeVar("Held", bound=Holder)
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


def time_slot(function: Any, name: str = "a potential") -> Slot:
    """Names decide. Where they do not, two arguments are (t, x)."""
    required = [p for p in _parameters(function) if p.default is p.empty]
    if len(required) > 2:
        raise ValueError(
            f"{name.capitalize()} must be a function of (x) or (t, x), but takes {len(required)} arguments."
        )
    if len(required) == 2 and required[1].kind is not required[1].KEYWORD_ONLY:
        first, second = map(_name, required)
        return int(first in SPACE or (second in TIME and first != "z"))  # along a fibre, z is what advances
    times = [p for p in _open_times(function) if _is_placeholder(p)]
    return None if not times else 1 if times[0].kind is times[0].POSITIONAL_ONLY else times[0].name


def warn_of_other_readings(function: Any, name: str = "the potential V") -> None:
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
        warn(f"In {name}({', '.join(p.name for p in parameters)}), {reading}", AmbiguityWarning)


def call(function: Any, slot: Slot, t: Tensor, x: Tensor) -> Any:
    return function(x, **{slot: t}) if isinstance(slot, str) else function(x, t) if slot else function(t, x)


class Profile(NamedTuple):
    """A number, values, or a function of x, of (t, x) or, if it is `uniform`, of t alone."""

    value: Any
    name: str
    grid: Grid
    shape: tuple[int, ...]  # of one sample's values
    is_complex: bool = False
    uniform: bool = False

    @property
    def time_dependent(self) -> bool:
        return callable(self.value) and (self.uniform or time_slot(self.value, self.name) is not None)

    def at(self, like: Tensor, t: float | None = None) -> Tensor:
        """(..., *shape). `like` has the batch axes and one more. Only a profile that depends on time needs `t`."""
        if t is not None and self.time_dependent:
            return self.series(like, [t]).squeeze(-1 - len(self.shape))
        values = self._cast(call_on(self.value, on_cpu(self.grid), like) if callable(self.value) else self.value, like)
        require_finite(values, self.name)
        return self._spread(values, like)

    def _cast(self, values: Any, like: Tensor) -> Tensor:
        if self.is_complex:
            return as_complex(values, self.name).to(like.device, like.dtype.to_complex())
        return as_real(values, self.name).to(like.device, like.dtype.to_real())

    def _spread(self, values: Tensor, like: Tensor) -> Tensor:
        n, name, axes = self.grid.n, self.name.capitalize(), len(self.shape)
        if self.uniform:
            return values[(..., *[None] * axes)]
        if values.ndim > 0 and values.shape[-1] not in (1, n):
            raise ValueError(f"{name} has {values.shape[-1]} values on its last axis, but the grid has {n}.")
        if axes > 1 and values.ndim > 1 and values.shape[-2] not in (1, self.shape[0]):
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but must be ({n},) or end in {self.shape}.")
        if axes == 1 and values.shape[-2:] == (n, 1):
            letter = "F" if self.is_complex else "V"
            doubt = (
                f"{name} has shape {tuple(values.shape)}, which means a constant for each of {n} samples. "
                f"For {letter}(x), pass {letter}[..., 0]; for constants, pass {letter}.expand(..., {n})."
            )
            if like.shape[:-1].numel() % n:
                raise ValueError(doubt)
            warn(doubt, AmbiguityWarning)
        return values.expand(*values.shape[:-axes], *self.shape)

    def series(self, like: Tensor, times: list[float]) -> Tensor:
        """At each time, (..., times, *shape). It waits for the device twice at most, however many they are."""
        function, slot = self.value, None if self.uniform else time_slot(self.value)
        has_weights = isinstance(function, nn.Module) and next(function.parameters(), None) is not None

        def series(device: torch.device, dtype: torch.dtype, clock: torch.dtype) -> Tensor:
            x = on_cpu(self.grid).to(device, dtype)

            def at(t: Tensor) -> Tensor:
                return self._spread(self._cast(function(t) if self.uniform else call(function, slot, t, x), like), like)

            return _for_each(at, torch.from_numpy(np.array(times, float)).to(device, clock))

        def attempt(device: torch.device, dtype: torch.dtype) -> Tensor:
            if dtype != torch.float64 and not has_weights:  # time is float64, unless the function cannot take that
                with contextlib.suppress(RuntimeError):
                    return series(device, dtype, torch.float64)
            return series(device, dtype, dtype)

        values = at_home(function, like, attempt)
        if host_any(~values.isfinite()):
            for t, one in zip(times, values, strict=True):
                require_finite(one, f"{self.name} at t = {t:g}")
        return values.movedim(0, -1 - len(self.shape))


def gathered(drives: dict[str, Tensor]) -> dict[str, Tensor]:
    """The values of `Equation.drives`, with all the sources summed to one."""
    found: dict[str, Tensor] = {}
    for name, values in drives.items():
        kind = name.rpartition(".")[2]
        found[kind] = added(found.get(kind), values)
    return found


def on_points(holder: Held, name: str, grid: Grid, size: int) -> Held:
    """A copy in which this attribute, if it is values on the grid, is interpolated to `size` points."""
    values = getattr(holder, name)
    on_grid = isinstance(values, Tensor) and values.shape[-1:] == (grid.n,)
    return holder.replaced(name, interpolated(values, size) if on_grid else values, is_complex=True)


def _for_each(at: Callable[[Tensor], Tensor], times: Tensor) -> Tensor:
    """One call serves all times, if `vmap` gives what single calls do at the first and the last."""
    if len(times) > 2:
        ends = torch.stack(torch.broadcast_tensors(at(times[0]), at(times[-1])))
        with contextlib.suppress(Exception):  # a real fault is met again below
            values = torch.vmap(at)(times)
            if not has_values(values) or torch.allclose(values[:: len(times) - 1], ends, 1e-5, 1e-7):
                return values
    return torch.stack(torch.broadcast_tensors(*map(at, times)))
