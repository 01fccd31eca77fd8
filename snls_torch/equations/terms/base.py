"""What a further term gives its equation."""

from collections.abc import Hashable
from typing import Any, ClassVar, Literal, Self

from torch import Tensor

from ...model.checks import coefficient, hold
from ...model.grid import Grid
from ...model.holder import Holder
from ..coefficients import Coefficients

Role = Literal["decay", "potential", "source", "response", "weight"]


class Term(Holder):
    """Its `role` says where its `value` enters

        u_t = -(i Omega + decay(k)) u - i potential(|u|^2) u + source - i lam weight(k) [u response(k) [|u|^2]].

    Args:
        parameters: real numbers, tensors with batch axes or parameters. They become attributes.
    """

    role: ClassVar[Role]
    lists: ClassVar[tuple[str, ...]] = ()  # the coefficients that have one more axis, before those of a state

    def __init__(self, **parameters: Any) -> None:
        super().__init__()
        self._names = tuple(parameters)
        for name, value in parameters.items():
            hold(self, name, value)

    def check(self, grid: Grid) -> None:
        """Raise ValueError if the term has no meaning on this grid."""

    def coefficients(self, grid: Grid, shape: tuple[int, ...], like: Tensor) -> dict[str, Tensor]:
        """After its batch axes, each has as many as a state of this `shape`."""
        return {name: coefficient(getattr(self, name), name, like)[(..., *[None] * len(shape))] for name in self._names}

    def value(self, x: Any, c: Coefficients) -> Tensor:
        """At the wavenumbers or, for a potential, at |u|^2. It reads `c`, and never the term's own attributes."""
        raise NotImplementedError

    @property
    def is_zero(self) -> bool:
        """Whether a plain number turns it off, so that it changes no law."""
        return False

    @property
    def structure(self) -> Hashable:
        """All that `value` depends on, besides its arguments."""
        return type(self).__qualname__

    def snapshot(self, shape: tuple[int, ...], like: Tensor) -> Self:
        """A term that keeps this `structure`."""
        return self

    def refined(self, grid: Grid, size: Any) -> Self:
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={x:g}" for name in self._names if isinstance(x := getattr(self, name), float))


def is_zero(value: Any) -> bool:
    return isinstance(value, float | complex) and value == 0
