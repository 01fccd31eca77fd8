"""The equation."""

import contextlib
import dataclasses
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
from ..model.noise import Noise
from . import potentials
from .terms import LocalPotential


class SNLS(Holder):
    """i du + (u_xx - lam |u|^2 u - V u) dt = kappa u o dW on a torus, in the Stratonovich sense.

    Args:
        lam: positive defocuses, negative focuses. A number, a tensor with batch axes or a parameter.
        noise: None for the deterministic equation.
        potential: real values (..., n), a number, or a function or module `V(x)` or `V(t, x)` that returns them.
            Arguments named `x` and `t` may come in either order.
        terms: further terms, such as `terms.Quintic(0.3)`.
    """

    lam: Any
    potential: Any
    terms: tuple[LocalPotential, ...] = ()

    def __init__(
        self,
        grid: Grid,
        lam: Any = 1.0,
        noise: Noise | None = None,
        potential: Any = None,
        *,
        terms: Sequence[LocalPotential] = (),
    ) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, such as Grid(256), not {type(grid).__name__}.")
        if noise is not None and not isinstance(noise, Noise):
            raise TypeError(f"noise must be None or a noise such as RealNoise(phi), not {type(noise).__name__}.")
        if not isinstance(terms, Sequence) or not all(isinstance(term, LocalPotential) for term in terms):
            raise TypeError(f"terms must be a list of terms such as terms.Quintic(0.3), not {terms!r}.")
        self.grid, self.noise, self.terms = grid, noise, tuple(terms)
        hold(self, "lam", lam)
        hold(self, "potential", potential, functions=True)
        if callable(potential):
            potentials.warn_of_other_readings(potential)

    @property
    def time_dependent(self) -> bool:
        return callable(self.potential) and potentials.time_slot(self.potential) is not None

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
        function, slot = self.potential, potentials.time_slot(self.potential)
        has_weights = isinstance(function, nn.Module) and next(function.parameters(), None) is not None

        def series(device: torch.device, dtype: torch.dtype, clock: torch.dtype) -> Tensor:
            x = on_cpu(self.grid).to(device, dtype)

            def at(t: Tensor) -> Tensor:
                values = as_real(potentials.call(function, slot, t, x), "the potential")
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

    def refined(self, size: int) -> Self:
        """The same equation on `size` points. Functions are evaluated there, and values are interpolated."""
        values = self.potential
        on_grid = isinstance(values, Tensor) and values.shape[-1:] == (self.grid.n,)
        fine = self.replaced("potential", interpolated(values, size) if on_grid else values)
        fine.grid = dataclasses.replace(self.grid, n=size)
        fine.noise = None if self.noise is None else self.noise.refined(self.grid, size)
        return fine

    def extra_repr(self) -> str:
        return f"{self.grid}" + (f", lam={self.lam:g}" if isinstance(self.lam, float) else "")


def _for_each(at: Callable[[Tensor], Tensor], times: Tensor) -> Tensor:
    """One call serves all times, if `vmap` gives what single calls do at the first and the last."""
    if len(times) > 2:
        ends = torch.stack(torch.broadcast_tensors(at(times[0]), at(times[-1])))
        with contextlib.suppress(Exception):  # a real fault is met again below
            values = torch.vmap(at)(times)
            if not has_values(values) or torch.allclose(values[:: len(times) - 1], ends, 1e-5, 1e-7):
                return values.movedim(0, -2)
    return torch.stack(torch.broadcast_tensors(*map(at, times)), -2)
