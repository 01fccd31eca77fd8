"""The fixed-point iteration, judged per sample, and its implicit derivative."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..model.checks import host_any
from ..model.fourier import abs2

SAFETY = 32.0
"""The residual is the last change times min(1, SAFETY * the observed rate of contraction).

That overestimates the remaining error about SAFETY times, which keeps the drift of the mass far below `tol`.
"""


def remaining_error(change: Any, previous: Any, where: Callable[..., Any] = torch.where) -> Any:
    """The residual, from the last two changes. The kernels share this rule."""
    return where(SAFETY * change < previous, SAFETY * change * change / previous, change)


def _squared_norm(z: Tensor) -> Tensor:
    return abs2(z.detach()).flatten(1).sum(1)


class FixedPoint:
    """Solves the implicit equations of one step, and remembers how that went.

    Args:
        sweeps: run exactly this many iterations and never wait for the device. A sample that has converged is
            left alone either way, so the result is the same as long as there are enough of them.
        derivative: None, "unrolled" (autograd sees every iteration) or "implicit".
    """

    def __init__(self, tol: float, limit: int, sweeps: int | None = None, derivative: str | None = None) -> None:
        self.tol, self.limit, self.sweeps, self.derivative = tol, limit, sweeps, derivative
        self.iterations: Tensor | None = None  # the most that any solve took, per sample
        self.residual: Tensor | None = None  # the largest that any solve left, per sample

    def __call__(self, update: Callable[[Tensor], Tensor], guess: Tensor) -> Tensor:
        if self.derivative == "implicit":
            return self._implicit(update, guess)
        point = self._solve(update, guess)
        # Derivatives converge one iteration behind the values.
        return update(point) if self.derivative == "unrolled" else point

    def _solve(self, update: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
        size = _squared_norm(point)
        # A zero state converges at once, but its unrolled derivative does not.
        may_stop = (size > 0) | (self.derivative != "unrolled")
        size = size.clamp(min=torch.finfo(size.dtype).tiny)
        active = torch.ones_like(may_stop)
        iterations, residual, previous = torch.zeros_like(size), torch.zeros_like(size), torch.zeros_like(size)
        for _ in range(self.sweeps or self.limit):
            new = update(point)
            change = (_squared_norm(new - point) / size).sqrt()
            estimate = remaining_error(change, previous)
            point = torch.where(active[(..., *[None] * (point.ndim - 1))], new, point)
            iterations, residual, previous = iterations + active, torch.where(active, estimate, residual), change
            active = active & ((estimate > self.tol) | ~may_stop)  # NaN stops too, and is reported as a failure
            if self.sweeps is None and not host_any(active):
                break
        self.iterations = iterations if self.iterations is None else torch.maximum(self.iterations, iterations)
        self.residual = residual if self.residual is None else torch.maximum(self.residual, residual)
        return point

    def _implicit(self, update: Callable[[Tensor], Tensor], guess: Tensor) -> Tensor:
        """At z = f(z), a cotangent g of z acts on f's other inputs as the solution of a = g + (df/dz)^T a."""
        with torch.no_grad():
            point = self._solve(update, guess)
        image = update(point.requires_grad_())

        def pulled_back(a: Tensor) -> Tensor:
            return torch.autograd.grad(image, point, a, retain_graph=True, materialize_grads=True)[0]

        def adjoint(g: Tensor) -> Tensor:
            return self._solve(lambda a: g + pulled_back(a), g)

        result = image.clone()
        result.register_hook(adjoint)
        return result
