"""A module whose coefficients may belong to someone else."""

import copy
from typing import Any, Self

from torch import nn

from .checks import hold


class Holder(nn.Module):
    def _apply(self, *args: Any, **options: Any) -> Self:
        """`.to()` replaces a buffer by a copy, which an optimiser of the original would leave behind.

        So one that is being trained stays as it is. Each solve casts it to the precision and device of the run.
        """
        trained = {name: x for name, x in self._buffers.items() if x is not None and x.requires_grad}
        super()._apply(*args, **options)
        self._buffers.update(trained)
        return self

    def assign(self, name: str, value: Any, is_complex: bool = False) -> None:
        """In place of a coefficient of any kind: a number, a tensor, a parameter or a function."""
        delattr(self, name)
        hold(self, name, value, functions=True, is_complex=is_complex)

    def replaced(self, name: str, value: Any, is_complex: bool = False) -> Self:
        """A module that shares all but this coefficient."""
        other = copy.copy(self)
        vars(other).update({key: copy.copy(vars(self)[key]) for key in ("_buffers", "_parameters", "_modules")})
        other.assign(name, value, is_complex)
        return other
