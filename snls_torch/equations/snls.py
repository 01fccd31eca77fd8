"""The equation."""

import contextlib
import functools
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..model.checks import call_on, coefficient, hold
from ..model.grid import Grid
from ..model.noise import Noise
from .terms import LocalPotential


def _takes_time(function: Any) -> bool:
    try:
        parameters = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except ValueError:  # a built-in such as torch.cos
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = sum(p.kind in positional and p.default is p.empty for p in parameters.values())
    if required > 2:
        raise ValueError(f"A potential must be V(x) or V(t, x), but this one takes {required} arguments.")
    return required == 2


class SNLS(nn.Module):
    """i du + (u_xx - lam |u|^2 u - V u) dt = kappa u o dW on a torus, in the Stratonovich sense.

    Args:
        lam: positive defocuses, negative focuses. A number, a tensor with batch axes or a parameter.
        noise: None for the deterministic equation.
        potential: real values (..., n), a number, or a function or module `V(x)` or `V(t, x)` that returns them.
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

    @property
    def time_dependent(self) -> bool:
        return callable(self.potential) and _takes_time(self.potential)

    def potential_values(self, like: Tensor, t: float | None = None) -> Tensor:
        """V on the grid, (..., n). Give `t` if and only if the potential depends on time."""
        values, n = self.potential, self.grid.n
        if callable(values):
            values = call_on(values, self.grid.x, like, t)
        values = coefficient(values, "the potential" if t is None else f"the potential at t = {t:g}", like)
        if values.ndim > 0 and values.shape[-1] not in (1, n):
            raise ValueError(f"The potential has {values.shape[-1]} values on its last axis, but the grid has {n}.")
        return values.expand(*values.shape[:-1], n)

    def potential_series(self, like: Tensor, times: list[float]) -> Tensor:
        """V(t, x) at each time, (..., times, n). One call serves all, if `vmap` gives what single calls do."""
        ends = {t: self.potential_values(like, t) for t in dict.fromkeys((times[0], times[-1]))}
        if len(times) > 2 and like.is_cpu:
            with contextlib.suppress(Exception):  # a real fault is met again below, with its time
                call = functools.partial(call_on, self.potential, self.grid.x, like)
                values = coefficient(torch.vmap(call)(torch.tensor(times, dtype=torch.float64)), "the potential", like)
                if all(torch.allclose(values[i], ends[times[i]], 1e-5, 1e-7) for i in (0, -1)):
                    values = values if values.ndim > 1 else values[:, None]
                    return values.expand(len(times), *ends[times[0]].shape).movedim(0, -2)
        each = [ends[t] if t in ends else self.potential_values(like, t) for t in times]
        return torch.stack(torch.broadcast_tensors(*each), -2)

    def extra_repr(self) -> str:
        return f"{self.grid}" + (f", lam={self.lam:g}" if isinstance(self.lam, float) else "")
