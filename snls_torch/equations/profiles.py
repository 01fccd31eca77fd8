"""What may vary in time and space, as a potential or a source."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..model.checks import as_complex, as_real, at_home, axes_fault, call_on, has_values, host_any, require_finite
from ..model.fourier import interpolated
from ..model.grid import Grid, arguments
from ..model.holder import Holder
from ..model.messages import AmbiguityWarning, warn
from .maps.spectral import added
from .signatures import call, time_slot

Held = TypeVar("Held", bound=Holder)


def require_axes(values: Tensor, grid: Grid, name: str) -> None:
    """A number, or values with every axis of a grid that has several. Where they are constant, its size may be 1."""
    last = values.shape[-grid.ndim :]
    if last and (len(last) < grid.ndim or any(size not in (1, n) for size, n in zip(last, grid.shape, strict=True))):
        raise ValueError(f"{name} {axes_fault(values.shape, grid.shape)}")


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
        return callable(self.value) and (self.uniform or time_slot(self.value, self.name, self.grid.ndim) is not None)

    def at(self, like: Tensor, t: float | None = None) -> Tensor:
        """(..., *shape). `like` has the batch axes and one more. Only a profile that depends on time needs `t`."""
        if t is not None and self.time_dependent:
            return self.series(like, [t]).squeeze(-1 - len(self.shape))
        values = self._cast(
            call_on(self.value, arguments(self.grid), like) if callable(self.value) else self.value, like
        )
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
        if (ndim := self.grid.ndim) > 1:
            require_axes(values, self.grid, name)
        elif values.ndim > 0 and values.shape[-1] not in (1, n):
            raise ValueError(f"{name} has {values.shape[-1]} values on its last axis, but the grid has {n}.")
        if axes > ndim and values.ndim > ndim and values.shape[-axes] not in (1, self.shape[0]):
            shapes = f"{self.grid.shape} or end in {self.shape}"
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but must be {shapes}.")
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
        function, slot = self.value, None if self.uniform else time_slot(self.value, ndim=self.grid.ndim)
        has_weights = isinstance(function, nn.Module) and next(function.parameters(), None) is not None

        def series(device: torch.device, dtype: torch.dtype, clock: torch.dtype) -> Tensor:
            x = [axis.to(device, dtype) for axis in arguments(self.grid)]

            def at(t: Tensor) -> Tensor:
                return self._spread(
                    self._cast(function(t) if self.uniform else call(function, slot, t, *x), like), like
                )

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


def on_points(holder: Held, name: str, grid: Grid, size: Any) -> Held:
    """A copy in which this attribute, if it is values on the grid, is interpolated to `size` points."""
    values = getattr(holder, name)
    if isinstance(values, Tensor) and values.ndim and values.shape[-grid.ndim :].numel() > 1:
        values = interpolated(values.expand(*values.shape[: -grid.ndim], *grid.shape), size)
    return holder.replaced(name, values, is_complex=True)


def _for_each(at: Callable[[Tensor], Tensor], times: Tensor) -> Tensor:
    """One call serves all times, if `vmap` gives what single calls do at the first and the last."""
    if len(times) > 2:
        ends = torch.stack(torch.broadcast_tensors(at(times[0]), at(times[-1])))
        with contextlib.suppress(Exception):  # a real fault is met again below
            values = torch.vmap(at)(times)
            if not has_values(values) or torch.allclose(values[:: len(times) - 1], ends, 1e-5, 1e-7):
                return values
    return torch.stack(torch.broadcast_tensors(*map(at, times)))
