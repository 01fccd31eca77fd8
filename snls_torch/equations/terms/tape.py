"""A user's function of |u|^2 as a list of operations, apart from the tensors that it uses."""

import contextlib
import enum
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ...model.keys import value_key
from .unrolled import Refused, Units, applied, objects

MOST_WEIGHTS = 400  # of a network that gets a kernel. Its code grows with their number.


class OfTheStep(enum.Enum):
    """A step has a precision and a device of its own, whichever the function names."""

    REAL = enum.auto()
    COMPLEX = enum.auto()
    DEVICE = enum.auto()

    def resolved(self, x: Tensor) -> torch.dtype | torch.device:
        if self is OfTheStep.DEVICE:
            return x.device
        return x.dtype if self is OfTheStep.REAL else x.dtype.to_complex()


class Ref:
    """The argument and the results count up from 0, and the function's own tensors down from -1."""

    def __init__(self, index: int) -> None:
        self.index = index

    def __repr__(self) -> str:
        return f"#{self.index}"


class Tape(NamedTuple):
    calls: list[tuple[Callable[..., Any], Any, Any]]
    result: Ref
    shapes: list[torch.Size]  # of the function's own tensors
    state: tuple[int, ...]  # the shape of one sample
    broadcasts: bool  # whether all its values do, against states. If not, it is a network.
    results: list[torch.Size]  # the shapes of the argument and of all that follows from it
    has_backward: bool  # whether it went through an `autograd.Function`, of which the calls are just the forward pass

    @property
    def key(self) -> Hashable:
        functions = tuple(function for function, *_ in self.calls)
        arguments = value_key([arguments for _, *arguments in self.calls])
        return functions, arguments, self.result.index, self.has_backward, self.broadcasts or tuple(self.shapes)

    def __call__(self, x: Tensor, c: Any) -> Tensor:
        """`x` is (*batch, *state), and `c` has the tensors that `taped` gives."""
        tensors = [getattr(c, f"tensor{j}") for j in range(len(self.shapes))] if self.broadcasts else [c.weights]
        if self.has_backward and torch.is_grad_enabled() and any(y.requires_grad for y in (x, *tensors)):
            raise ValueError(
                "A Nonlinearity with an autograd.Function has no gradient, since its backward cannot be traced. Write "
                "it in plain torch: x + (f(x) - x).detach() has the values of f and the slope of x."
            )
        with torch.no_grad() if self.has_backward else contextlib.nullcontext():  # so that no kernel differentiates it
            if self.broadcasts:
                return self._replay(x, tensors)
            return self.network(x, c.weights) if isinstance(x, Tensor) else self._unrolled(x, c.weights)

    def network(self, x: Tensor, weights: Tensor) -> Tensor:
        """Each sample has weights of its own, as the adjoint needs."""

        def one_sample(x: Tensor, weights: Tensor) -> Tensor:
            parts = weights.split([*sizes, 1])
            return self._replay(x, [y.reshape(shape) for y, shape in zip(parts, self.shapes, strict=False)])

        batch, sizes = x.shape[: x.ndim - len(self.state)], [shape.numel() for shape in self.shapes]
        flat = weights.flatten(-1 - len(self.state)).expand(*batch, -1).reshape(batch.numel(), sum(sizes) + 1)
        return torch.vmap(one_sample)(x.reshape(-1, 1, *self.state), flat).reshape(x.shape)

    def _unrolled(self, x: Any, weights: Any) -> Any:
        """For the stand-ins from which a kernel is recorded."""
        if sum(shape.numel() for shape in self.shapes) > MOST_WEIGHTS:
            x.refuse(f"a network of over {MOST_WEIGHTS} weights")
        state, each = (1, *self.state), (weights[:, j] for j in range(weights.shape[1]))
        own = [Units(objects([next(each) for _ in range(math.prod(shape))], shape)) for shape in self.shapes]
        values = [Units(objects([x], ()), state)]
        for function, *arguments in self.calls:
            arguments = tree_map(functools.partial(_found, x, values, own), arguments)
            run = functools.partial(_run, function) if x.is_elementwise(function) else None
            try:
                values += applied(function, run, arguments, self.results[len(values) :], state)
            except (Refused, TypeError):  # the latter is an argument that it does not know
                name = function.__name__.strip("_")
                x.refuse(f"this {name} in a Nonlinearity that changes the shape of its argument")
        return values[self.result.index].entries[()]

    def _replay(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        values = [x]
        for function, *arguments in self.calls:
            args, options = tree_map(functools.partial(_found, x, values, tensors), arguments)
            values += results_of(_run(function, *args, **options))
        return values[self.result.index]


def _found(x: Tensor, values: Sequence[Any], own: Sequence[Any], item: Any) -> Any:
    if isinstance(item, OfTheStep):
        return item.resolved(x)
    if not isinstance(item, Ref):
        return item
    return values[item.index] if item.index >= 0 else own[~item.index]


def _run(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """A tensor's methods refuse the stand-ins from which a kernel is recorded, so those are asked themselves."""
    leaves = tree_leaves((args, options))
    others = [x for x in leaves if not isinstance(x, Tensor) and hasattr(x, "__torch_function__")]
    return others[0].__torch_function__(function, (), args, options) if others else function(*args, **options)


def results_of(result: Any) -> list[Any]:
    return [] if result is None else [*result] if isinstance(result, tuple | list) else [result]
