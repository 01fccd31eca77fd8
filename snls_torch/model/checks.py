"""Turning what users pass into tensors and numbers, or into an error that names the cause."""

import contextlib
import math
import numbers
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor

_checks = threading.local()


def as_tensor(value: Any, name: str) -> Tensor:
    """Tensors pass through; anything else goes through NumPy, so that Python floats stay double."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number, a tensor or an array, not {type(value).__name__}.") from error


def as_real(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, but its dtype is {tensor.dtype}.")
    return tensor if tensor.is_floating_point() else tensor.double()


def as_complex(value: Any, name: str) -> Tensor:
    """Single and half precision become complex64; double precision and integers, complex128."""
    tensor = as_tensor(value, name)
    if tensor.dtype in (torch.complex64, torch.complex128):
        return tensor
    narrow = tensor.dtype in (torch.float32, torch.float16, torch.bfloat16, torch.complex32)
    return tensor.to(torch.complex64 if narrow else torch.complex128)


def axes_fault(found: tuple[int, ...], shape: tuple[int, ...]) -> str:
    """What is wrong with values that should end in the `shape` of a grid of several axes."""
    last, advice = tuple(found[-len(shape) :]), ""
    if sorted(last) == sorted(shape):
        advice = ' Its axes are swapped: x comes first, as from meshgrid(..., indexing="ij").'
    elif len(found) < len(shape):
        advice = " An axis is missing."
    return f"has shape {tuple(found)}, but must end in the grid's shape {shape}.{advice}"


def as_state(value: Any, n: Any, name: str = "u", is_complex: bool = True) -> Tensor:
    """`n` is that of a grid."""
    u = as_complex(value, name) if is_complex else as_real(value, name)
    u = u.float() if u.dtype in (torch.float16, torch.bfloat16) else u
    if isinstance(n, tuple):
        if u.shape[-len(n) :] != n:
            raise ValueError(f"{name} {axes_fault(u.shape, n)}")
    elif u.ndim == 0 or u.shape[-1] != n:
        raise ValueError(f"{name} has shape {tuple(u.shape)}, but its last axis must have the grid's n = {n} points.")
    return u


def plain(tensor: Tensor) -> Tensor:
    """The values under any `torch.func` wrappers; for checks only, never for results."""
    return torch.func.debug_unwrap(tensor)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """The values of a CPU tensor. Forcing takes four more calls, which show in the cost of a short solve."""
    return tensor.numpy(force=tensor.requires_grad or tensor.is_conj() or tensor.is_neg())


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def host_any(mask: Tensor) -> bool:
    """Whether any entry is true. This waits for the device; it also works under `vmap`."""
    return has_values(mask) and bool(plain(mask).any())


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """A context in which `require_finite` looks at nothing, for a caller that will see NaN in its results."""
    before, _checks.off = getattr(_checks, "off", False), True
    try:
        yield
    finally:
        _checks.off = before


def is_checking() -> bool:
    return not getattr(_checks, "off", False)


def require_finite(tensor: Tensor, name: str) -> None:
    if not is_checking():
        return
    if type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu and not torch._C._are_functorch_transforms_active():
        # NumPy dispatches faster than torch, and leaves no threads spinning beside those of the kernels.
        finite = b"\0" not in np.isfinite(to_numpy(tensor)).tobytes()
    else:
        finite = not has_values(tensor) or bool(plain(tensor).isfinite().all())
    if not finite:
        where = tuple((~plain(tensor).isfinite()).nonzero()[0].tolist())
        raise ValueError(f"{name} is not finite: NaN or infinity" + (f" at index {where}." if where else "."))


def finite_number(value: Any, name: str) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{name} is not differentiable: pass a plain number.")
    try:
        number = float(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a real number, not {value!r}.") from error
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    return number


def positive_number(value: Any, name: str) -> float:
    number = finite_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}.")
    return number


def whole_number(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def batch_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast the named batch shapes."""
    distinct = {tuple(shape) for shape in shapes.values() if shape}
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The batch shapes do not broadcast: {listed}.") from None


def hold(module: nn.Module, name: str, value: Any, functions: bool = False, is_complex: bool = False) -> None:
    """Attach a coefficient so that `parameters()`, `.to()` and `state_dict()` treat it as users expect."""
    if isinstance(value, numbers.Real):
        setattr(module, name, float(value))
    elif is_complex and isinstance(value, numbers.Complex):
        setattr(module, name, complex(value))
    elif functions and (value is None or callable(value)):
        setattr(module, name, value)
    elif isinstance(tensor := (as_tensor if is_complex else as_real)(value, name), nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


def coefficient(value: Any, name: str, like: Tensor) -> Tensor:
    """A held coefficient, checked, in the real dtype and on the device of `like`."""
    if isinstance(value, float):
        _require_in_range(abs(value), name, like.dtype)
        return torch.scalar_tensor(finite_number(value, name), dtype=like.dtype.to_real(), device=like.device)
    given = as_real(value, name)
    tensor = given.to(like.device, like.dtype.to_real())
    require_finite(tensor, name)
    if given.ndim == 0 and given.itemsize > tensor.itemsize and is_checking() and has_values(given):
        _require_in_range(float(plain(given).detach().abs().max()), name, like.dtype)
    return tensor


def _require_in_range(size: float, name: str, dtype: torch.dtype) -> None:
    """A constant in SI units may be too small for single precision, and would silently drop its term."""
    if 0 < size < 2.0**-126 and dtype.to_real() == torch.float32:
        raise ValueError(f"{name} is {size:.3g} in size, too small for {dtype}. Use other units, or complex128.")


def root_of(value: Any, name: str, like: Tensor) -> Tensor:
    """The square root of a coefficient that a noise's variance is proportional to."""
    variance = coefficient(value, name, like)
    if is_checking() and host_any(variance < 0):
        raise ValueError(f"{name} must not be negative, but is {float(plain(variance).detach().min()):g}.")
    if is_checking() and variance.requires_grad and host_any(variance == 0):
        raise ValueError(f"The noise has no derivative in {name} at 0. Start above 0, or train its square root.")
    return variance.sqrt()


def extremes(value: Any, name: str) -> tuple[float, float]:
    """The least and the largest entry of a real coefficient, which must be finite."""
    require_finite(tensor := as_real(value, name), name)
    values = plain(tensor).detach()
    return (float(values.min()), float(values.max())) if has_values(values) and values.numel() else (math.nan,) * 2


def _homes(function: Any, like: Tensor) -> Iterator[tuple[torch.device, torch.dtype]]:
    """Where a function's tensors may be: a module says so, and a closure does not."""
    if isinstance(function, nn.Module) and (weight := next(function.parameters(), None)) is not None:
        yield weight.device, weight.dtype.to_real()
    dtypes = dict.fromkeys((like.dtype.to_real(), torch.float32, torch.float64))
    yield from ((like.device, dtype) for dtype in dtypes)
    others = torch.get_default_device(), torch.accelerator.current_accelerator(True), torch.device("cpu")
    yield from ((device, dtype) for device in others if device not in (None, like.device) for dtype in dtypes)


def at_home(function: Any, like: Tensor, attempt: Callable[[torch.device, torch.dtype], Any]) -> Any:
    """Call a user's function with the device and precision that it works in, trying those of the run first."""
    first = None
    for device, dtype in _homes(function, like):
        try:
            return attempt(device, dtype)
        except RuntimeError as error:
            first = first or error
            if not any(word in str(error).lower() for word in ("type", "device")):
                break
    assert first is not None
    raise first


def call_on(function: Callable[..., Any], points: Tensor | list[Tensor], like: Tensor) -> Any:
    """A list is several arguments."""
    given = points if isinstance(points, list) else [points]
    return at_home(function, like, lambda device, dtype: function(*[x.to(device, dtype) for x in given]))


def own_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context in which autocast is off."""
    if (
        torch._C._is_any_autocast_enabled()
        and torch.amp.is_autocast_available(device.type)
        and torch.is_autocast_enabled(device.type)
    ):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
