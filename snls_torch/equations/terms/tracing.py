"""Tracing a user's function of |u|^2 onto a `Tape`.

The adjoint and the kernels see only their inputs. So every tensor that meets the argument is made one, wherever the
function keeps it, and what led to that tensor is left to autograd.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from ...model.checks import at_home, coefficient
from .tape import OfTheStep, Ref, Tape, results_of

# All that may give something other than tensors. `__get__` is any property, such as `shape`.
_QUERIES = (
    *("__get__", "__len__", "size", "dim", "ndimension", "numel", "nelement", "stride", "is_contiguous"),
    *("is_complex", "is_floating_point", "is_conj", "type", "result_type", "element_size", "get_device"),
    *("__repr__", "__format__", "__hash__"),
)
_IN_PLACE_OPERATORS = ("__setitem__", "__ipow__", "__idiv__", "__ifloordiv__", "__imod__", "__iand__", "__ior__")
# These would not take the batch axis that the function's own tensors get.
_RESHAPES = ("reshape", "view", "expand", "linear", "matmul")
_LOOKUPS = ("__getitem__", "take", "gather", "index_select", "bucketize", "searchsorted", "einsum", "prelu")
_CASTS = ("to", "float", "double", "cfloat", "cdouble", "type_as", "type", "cpu", "cuda")
_PRECISIONS = {
    torch.float32: OfTheStep.REAL,
    torch.float64: OfTheStep.REAL,
    torch.complex64: OfTheStep.COMPLEX,
    torch.complex128: OfTheStep.COMPLEX,
}


def _broadcasts(shape: torch.Size, to: torch.Size) -> bool:
    return len(shape) <= len(to) and all(size in (1, goal) for size, goal in zip(shape[::-1], to[::-1], strict=False))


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
        self.refs = {id(x): Ref(0)}
        self.has_refused = False
        self.has_backward = False
        self.detached: set[int] = set()  # the ids of what was computed with autograd off

    def follows(self, item: Any) -> bool:
        """Whether it comes from the argument."""
        return id(item) in self.refs and self.refs[id(item)].index >= 0

    def stored(self, item: Any) -> Any:
        """What the tape keeps of an argument. Masks and indices have no gradient, and are part of the tape."""
        if isinstance(item, torch.device):
            return OfTheStep.DEVICE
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
            self.refs[id(item)] = Ref(-len(self.own))
        return self.refs[id(item)]

    def takes_batch_axes(self, result: Tensor) -> bool:
        """Whether the function's own tensors only broadcast against its argument, so that each may have a batch."""
        for function, *arguments in self.calls:
            uses_one = any(isinstance(x, Ref) and x.index < 0 for x in tree_leaves(arguments))
            if function.__name__ in _RESHAPES or (uses_one and function.__name__ in _LOOKUPS):
                return False
        return all(_broadcasts(x.shape, result.shape) for x in self.own)

    def refuse(self) -> NoReturn:
        self.has_refused = True
        raise ValueError(
            "A Nonlinearity must be written in torch. It cannot branch on |u|^2, turn it into numbers, or change it or "
            "a tensor of its own in place. Use torch.where for if, and torch's functions for those of math and NumPy."
        )

    def may_change(self, target: Tensor) -> bool:
        """Only what the function has computed from its argument and, with autograd off, only what it computed so."""
        if not torch.is_grad_enabled() and id(target) not in self.detached:
            return False
        return self.follows(target) and target is not self.values[0] and target._base is not self.values[0]

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, options = getattr(function, "__name__", ""), kwargs or {}
        if not any(map(self.follows, args[:1] if name in _CASTS else tree_leaves((args, options)))):
            return function(*args, **options)
        target = _changed_in_place(name, args, options)
        if target is not None and not self.may_change(target):
            self.refuse()
        result = function(*args, **options)
        results = results_of(result)
        if not all(isinstance(x, Tensor) for x in results):
            if name not in _QUERIES and result is not NotImplemented:
                self.refuse()
            return result
        if name in _CASTS:
            if result is args[0]:
                return result
            function, args, options = Tensor.to, (args[0], result.dtype), {"copy": True}
        self._append(function, args, options, results)
        if not torch.is_grad_enabled():
            # Torch turns forward mode off too within an `autograd.Function`, but not for `no_grad`.
            self.has_backward |= not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
            for x in results:
                self._append(Tensor.detach, (x,), {}, [x])
                self.detached.add(id(x))
        return result

    def _append(self, function: Callable[..., Any], args: Any, options: Any, results: list[Tensor]) -> None:
        self.calls.append((function, *tree_map(self.stored, (args, options))))
        for x in results:
            self.refs[id(x)] = Ref(len(self.values))
            self.values.append(x)


def taped(f: Callable[[Tensor], Any], shape: tuple[int, ...], like: Tensor) -> tuple[Tape, dict[str, Tensor]]:
    """For states of this shape. The tensors have as many axes after their batch axes.

    A network has just one, `weights`, with a further axis before those. It ends in a zero, so that it is never empty.
    """

    def record(function: Callable[[Tensor], Any], device: torch.device, dtype: torch.dtype) -> tuple[_Recorder, Any]:
        x = torch.ones(1, *shape, dtype=dtype, device=device)
        # Autograd is on, to see where the function itself turns it off.
        with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True), _Recorder(x, like.device) as recorder:
            result = function(x)
        if recorder.has_refused:  # and the function has caught that, and gone another way
            recorder.refuse()
        return recorder, result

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
    broadcasts = all(map(fits, recorder.values)) and recorder.takes_batch_axes(result)
    ones = [1] * len(shape)
    shapes = [[x.shape for x in tensors] for tensors in (recorder.own, recorder.values)]
    tape = Tape(recorder.calls, recorder.stored(result), shapes[0], shape, broadcasts, shapes[1], recorder.has_backward)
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
