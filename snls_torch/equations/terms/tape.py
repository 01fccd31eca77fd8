"""A user's function of |u|^2 as a list of operations, apart from the tensors that it uses.

The adjoint and the kernels see only their inputs. So every tensor that meets the argument is made one, wherever the
function keeps it, and what led to that tensor is left to autograd.
"""

import contextlib
import enum
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from ...model.checks import at_home, coefficient
from ...model.keys import value_key
from .unrolled import Refused, Units, applied, objects

MOST_WEIGHTS = 400  # of a network that gets a kernel. Its code grows with their number.
_READS_VALUES = ("__bool__", "__float__", "__int__", "__array__", "item", "tolist", "numpy")
_IN_PLACE_OPERATORS = ("__setitem__", "__ipow__", "__idiv__", "__ifloordiv__", "__imod__", "__iand__", "__ior__")
_NO_BATCH_AXES = ("reshape", "view", "expand", "linear", "matmul", "prelu")  # these would not take one more
_CASTS = ("to", "float", "double", "cfloat", "cdouble", "type_as", "type", "cpu", "cuda")


class _OfTheStep(enum.Enum):
    """A step has a precision and a device of its own, whichever the function names."""

    REAL = enum.auto()
    COMPLEX = enum.auto()
    DEVICE = enum.auto()

    def resolved(self, x: Tensor) -> torch.dtype | torch.device:
        if self is _OfTheStep.DEVICE:
            return x.device
        return x.dtype if self is _OfTheStep.REAL else x.dtype.to_complex()


_PRECISIONS = {
    torch.float32: _OfTheStep.REAL,
    torch.float64: _OfTheStep.REAL,
    torch.complex64: _OfTheStep.COMPLEX,
    torch.complex128: _OfTheStep.COMPLEX,
}


class _Ref:
    """The argument and the results count up from 0, and the function's own tensors down from -1."""

    def __init__(self, index: int) -> None:
        self.index = index

    def __repr__(self) -> str:
        return f"#{self.index}"


class Tape(NamedTuple):
    calls: list[tuple[Callable[..., Any], Any, Any]]
    result: _Ref
    shapes: list[torch.Size]  # of the function's own tensors
    state: tuple[int, ...]  # the shape of one sample
    broadcasts: bool  # whether all its values do, against states. If not, it is a network.
    results: list[torch.Size]  # the shapes of the argument and of all that follows from it

    @property
    def key(self) -> Hashable:
        functions = tuple(function for function, *_ in self.calls)
        arguments = value_key([arguments for _, *arguments in self.calls])
        return functions, arguments, self.result.index, self.broadcasts or tuple(self.shapes)

    def __call__(self, x: Tensor, c: Any) -> Tensor:
        """`x` is (*batch, *state), and `c` has the tensors that `taped` gives."""
        if self.broadcasts:
            return self._replay(x, [getattr(c, f"tensor{j}") for j in range(len(self.shapes))])
        if not isinstance(x, Tensor) and sum(shape.numel() for shape in self.shapes) <= MOST_WEIGHTS:
            with contextlib.suppress(Refused, TypeError):  # the latter is an argument that it does not know
                return self._unrolled(x, c.weights)
        return _run(self.network, x, c.weights)

    def network(self, x: Tensor, weights: Tensor) -> Tensor:
        """Each sample has weights of its own, as the adjoint needs."""

        def one_sample(x: Tensor, weights: Tensor) -> Tensor:
            parts = weights.split([*sizes, 1])
            return self._replay(x, [y.reshape(shape) for y, shape in zip(parts, self.shapes, strict=False)])

        batch, sizes = x.shape[: x.ndim - len(self.state)], [shape.numel() for shape in self.shapes]
        flat = weights.flatten(-1 - len(self.state)).expand(*batch, -1).reshape(batch.numel(), sum(sizes) + 1)
        return torch.vmap(one_sample)(x.reshape(-1, 1, *self.state), flat).reshape(x.shape)

    def _unrolled(self, x: Any, weights: Any) -> Any:
        state, each = (1, *self.state), (weights[:, j] for j in range(weights.shape[1]))
        own = [Units(objects([next(each) for _ in range(math.prod(shape))], shape)) for shape in self.shapes]
        values = [Units(objects([x], ()), state)]
        for function, *arguments in self.calls:
            arguments = tree_map(functools.partial(_found, x, values, own), arguments)
            run = functools.partial(_run, function) if x.is_elementwise(function) else None
            values += applied(function, run, arguments, self.results[len(values) :], state)
        return values[self.result.index].entries[()]

    def _replay(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        values = [x]
        for function, *arguments in self.calls:
            args, options = tree_map(functools.partial(_found, x, values, tensors), arguments)
            values += _results(_run(function, *args, **options))
        return values[self.result.index]


def _found(x: Tensor, values: Sequence[Any], own: Sequence[Any], item: Any) -> Any:
    if isinstance(item, _OfTheStep):
        return item.resolved(x)
    if not isinstance(item, _Ref):
        return item
    return values[item.index] if item.index >= 0 else own[~item.index]


def _run(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """A tensor's methods refuse the stand-ins from which a kernel is recorded, so those are asked themselves."""
    leaves = tree_leaves((args, options))
    others = [x for x in leaves if not isinstance(x, Tensor) and hasattr(x, "__torch_function__")]
    return others[0].__torch_function__(function, (), args, options) if others else function(*args, **options)


def _results(result: Any) -> list[Any]:
    return [] if result is None else [*result] if isinstance(result, tuple | list) else [result]


def _changed_in_place(name: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    """The tensor that a call writes to, or None."""
    is_in_place = name in _IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))
    return args[0] if is_in_place or options.get("inplace") else options.get("out")


class _Recorder(TorchFunctionMode):
    """It keeps every tensor that it has numbered, so that no other can take its `id`."""

    def __init__(self, x: Tensor, device: torch.device) -> None:
        """The tape is to be replayed on `device`."""
        super().__init__()
        self.device = device
        self.values = [x]
        self.own: list[Tensor] = []
        self.calls: list[Any] = []
        self.refs = {id(x): _Ref(0)}

    def follows(self, item: Any) -> bool:
        """Whether it comes from the argument."""
        return id(item) in self.refs and self.refs[id(item)].index >= 0

    def stored(self, item: Any) -> Any:
        """What the tape keeps of an argument. Masks and indices have no gradient, and are part of the tape."""
        if isinstance(item, torch.device):
            return _OfTheStep.DEVICE
        if isinstance(item, torch.dtype):
            return _PRECISIONS.get(item, item)
        if isinstance(item, np.ndarray):
            return item.copy()
        if not isinstance(item, Tensor):
            return item
        if id(item) not in self.refs:
            if not (item.is_floating_point() or item.is_complex()):
                return item.to(self.device, copy=True)
            self.own.append(item)
            self.refs[id(item)] = _Ref(-len(self.own))
        return self.refs[id(item)]

    def may_change(self, target: Tensor) -> bool:
        """Only what the function has computed from its argument."""
        return self.follows(target) and target is not self.values[0] and target._base is not self.values[0]

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = getattr(function, "__name__", ""), kwargs or {}
        if not any(map(self.follows, args[:1] if name in _CASTS else tree_leaves((args, options)))):
            return function(*args, **options)
        target = _changed_in_place(name, args, options)
        if name in _READS_VALUES or (target is not None and not self.may_change(target)):
            raise ValueError(
                "A Nonlinearity must be written in torch. It cannot branch on |u|^2, turn it into numbers, or change "
                "it or a tensor of its own in place. Use torch.where for if, and torch's functions for those of math "
                "and NumPy."
            )
        result = function(*args, **options)
        results = _results(result)
        if not all(isinstance(x, Tensor) for x in results):
            return result
        if name in _CASTS:
            if result is args[0]:
                return result
            function, args, options = Tensor.to, (args[0], result.dtype), {"copy": True}
        self.calls.append((function, *tree_map(self.stored, (args, options))))
        for x in results:
            self.refs[id(x)] = _Ref(len(self.values))
            self.values.append(x)
        return result


def taped(f: Callable[[Tensor], Any], shape: tuple[int, ...], like: Tensor) -> tuple[Tape, dict[str, Tensor]]:
    """For states of this shape. The tensors have as many axes after their batch axes.

    A network has just one, `weights`, with a further axis before those. It ends in a zero, so that it is never empty.
    """

    def record(function: Callable[[Tensor], Any], device: torch.device, dtype: torch.dtype) -> tuple[_Recorder, Any]:
        x = torch.ones(1, *shape, dtype=dtype, device=device)
        with _Recorder(x, like.device) as recorder:
            return recorder, function(x)

    def attempt(device: torch.device, dtype: torch.dtype) -> tuple[_Recorder, Any]:
        try:
            return record(f, device, dtype)
        except RuntimeError as error:
            if "cannot be multiplied" not in str(error):
                raise
        return record(lambda x: f(x.unsqueeze(-1)).squeeze(-1), device, dtype)

    def fits(x: Tensor) -> bool:
        return x.ndim > len(shape) and x.shape[-len(shape) :] == shape

    recorder, result = at_home(f, like, attempt)
    if not recorder.follows(result) or result.is_complex() or not fits(result):
        found = f"{result.dtype} of shape {tuple(result.shape)}" if recorder.follows(result) else "no function of it"
        raise ValueError(f"A Nonlinearity must give a real value for each of |u|^2, {(1, *shape)}, but gave {found}.")
    reshapes = any(function.__name__ in _NO_BATCH_AXES for function, *_ in recorder.calls)
    broadcasts, ones = all(map(fits, recorder.values)) and not reshapes, [1] * len(shape)
    shapes = [[x.shape for x in tensors] for tensors in (recorder.own, recorder.values)]
    tape = Tape(recorder.calls, recorder.stored(result), shapes[0], shape, broadcasts, shapes[1])
    name = "A tensor of the Nonlinearity"
    if not broadcasts:
        parts = [x.flatten().to(like.device, torch.promote_types(x.dtype, torch.float64)) for x in recorder.own]
        weights = torch.cat([*parts, like.new_zeros(1, dtype=torch.float64)])
        return tape, {"weights": coefficient(weights, name, like).reshape(-1, *ones)}
    tensors = {}
    for j, x in enumerate(recorder.own):
        own = x.shape[x.ndim > len(shape) and x.shape[0] == 1 :]
        tensors[f"tensor{j}"] = coefficient(x, name, like).reshape(*ones[len(own) :], *own)
    return tape, tensors
