"""A user's function of |u|^2 as a list of operations, apart from the tensors that it uses.

The adjoint and the kernels see only their inputs. So every tensor that meets the argument is made one, wherever the
function keeps it, and what led to that tensor is left to autograd.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function
from torch.utils._pytree import tree_leaves, tree_map

from ...model.checks import at_home, coefficient

_READS_VALUES = ("__bool__", "__float__", "__int__", "__array__", "item", "tolist", "numpy")
_CASTS = ("to", "float", "double", "type_as", "type", "cpu", "cuda")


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

    @property
    def key(self) -> Hashable:
        return tuple((call[0], repr(call[1:])) for call in self.calls), self.result.index, self.broadcasts

    def __call__(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """`x` is (*batch, *state), and the tensors are as `taped` gives them."""
        return self._replay(x, tensors) if self.broadcasts else _run(self.network, x, tensors)

    def network(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """Each sample has weights of its own, as the adjoint needs."""

        def one_sample(x: Tensor, *tensors: Tensor) -> Tensor:
            return self._replay(x, [y.reshape(shape) for y, shape in zip(tensors, self.shapes, strict=True)])

        batch = x.shape[: x.ndim - len(self.state)]
        flat = [y.expand(*batch, *y.shape[-len(self.state) :]).reshape(batch.numel(), y.shape[-1]) for y in tensors]
        return torch.vmap(one_sample)(x.reshape(-1, 1, *self.state), *flat).reshape(x.shape)

    def _replay(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        values = [x]

        def found(item: Any) -> Any:
            if not isinstance(item, _Ref):
                return item
            return values[item.index] if item.index >= 0 else tensors[~item.index]

        for function, args, options in self.calls:
            values += _results(_run(function, *tree_map(found, args), **tree_map(found, options)))
        return found(self.result)


def _run(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """A tensor's methods refuse the stand-ins from which a kernel is recorded, so those are asked themselves."""
    leaves = tree_leaves((args, options))
    others = [x for x in leaves if not isinstance(x, Tensor) and hasattr(x, "__torch_function__")]
    return handle_torch_function(function, others, *args, **options) if others else function(*args, **options)


def _results(result: Any) -> list[Any]:
    return [] if result is None else [*result] if isinstance(result, tuple | list) else [result]


class _Recorder(TorchFunctionMode):
    """It keeps every tensor that it has numbered, so that no other can take its `id`."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.values, self.own, self.calls, self.refs = [x], list[Tensor](), list[Any](), {id(x): _Ref(0)}

    def follows(self, item: Any) -> bool:
        """Whether it comes from the argument."""
        return id(item) in self.refs and self.refs[id(item)].index >= 0

    def ref(self, item: Any) -> Any:
        if isinstance(item, Tensor) and id(item) not in self.refs:
            self.own.append(item)
            self.refs[id(item)] = _Ref(-len(self.own))
        return self.refs[id(item)] if isinstance(item, Tensor) else item

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = getattr(function, "__name__", ""), kwargs or {}
        if not any(map(self.follows, args[:1] if name in _CASTS else tree_leaves((args, options)))):
            return function(*args, **options)
        in_place = name == "__setitem__" or options.get("inplace") or (name.endswith("_") and "__" not in name)
        if name in _READS_VALUES or (in_place and (args[0] is self.values[0] or not self.follows(args[0]))):
            raise ValueError(
                "A Nonlinearity must be written in torch. It cannot branch on |u|^2, turn it into numbers, or change "
                "it or a tensor of its own in place. Use torch.where for if, and torch's functions for those of math "
                "and NumPy."
            )
        results = _results(result := function(*args, **options))
        if all(isinstance(x, Tensor) for x in results):
            if name in _CASTS:  # a step has a precision and a device of its own
                function, args, options = torch.mul, (args[0], 1.0), {}
            self.calls.append((function, *tree_map(self.ref, (args, options))))
            for x in results:
                self.refs[id(x)] = _Ref(len(self.values))
                self.values.append(x)
        return result


def taped(f: Callable[[Tensor], Any], shape: tuple[int, ...], like: Tensor) -> tuple[Tape, list[Tensor]]:
    """For states of this shape. The tensors have as many axes after their batch axes. A network's are flattened."""

    def record(function: Callable[[Tensor], Any], device: torch.device, dtype: torch.dtype) -> tuple[_Recorder, Any]:
        with _Recorder(x := torch.ones(1, *shape, dtype=dtype, device=device)) as recorder:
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
    reshapes = any(
        function.__name__ in ("reshape", "view", "expand", "linear", "matmul") for function, *_ in recorder.calls
    )
    broadcasts, tensors = all(map(fits, recorder.values)) and not reshapes, []
    for x in recorder.own:
        x = coefficient(x, "A tensor of the Nonlinearity", like)
        own = x.shape[x.ndim > len(shape) and x.shape[0] == 1 :] if broadcasts else (x.numel(),)
        tensors.append(x.reshape(*[1] * (len(shape) - len(own)), *own))
    return Tape(recorder.calls, recorder.ref(result), [x.shape for x in recorder.own], shape, broadcasts), tensors
