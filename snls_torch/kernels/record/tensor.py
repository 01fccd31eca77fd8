"""A stand-in for a tensor, which records what torch is asked to do with it."""

import contextlib
import functools
import numbers
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..errors import Untraceable, first_line
from ..graph.nodes import current
from ..graph.values import Complex, Value, select, table
from . import dtypes, rows
from .rows import Row, remembered
from .table import RULES, Function, Rule, found, name_of

LITERALS = (0, 0.5, 1, 2)  # these shape the code. Any other number is an argument of the kernel.
REFUSAL = "refusal"  # a graph's note of the first thing that could not be recorded
DIFFERENTIATED = "differentiated"  # a graph's note that its adjoint will be taken
_NUMPY_KEYWORDS = {"axis": "dim", "keepdims": "keepdim"}
_BINARY = "add sub mul div truediv floordiv mod pow matmul and or xor lshift rshift"
_OTHER_OPERATORS = "neg pos abs invert lt le gt ge eq ne getitem setitem contains bool int float complex index array"


@contextlib.contextmanager
def noting_refusals() -> Iterator[None]:
    """The code being recorded may catch a refusal and go another way, which torch would not. So the graph keeps it."""
    try:
        yield
    except Untraceable as refusal:
        current().notes.setdefault(REFUSAL, refusal)
        raise


def apply(function: Function, *args: Any, **options: Any) -> Any:
    """Record a call of one of torch's functions, or refuse it."""
    with noting_refusals():
        if function not in RULES:
            raise Untraceable(f"the operation {name_of(function)}")
        if DIFFERENTIATED in current().notes and not torch.is_grad_enabled():
            raise Untraceable("torch.no_grad(), or an autograd.Function")
        try:
            return _recorded(RULES[function], function, args, options)
        except Untraceable:
            raise
        except Exception as error:  # if the fault is the caller's, the torch back end raises it again
            cause = first_line(error)
            raise Untraceable(f"the operation {name_of(function)} with these arguments ({cause})") from error


def _recorded(rule: Rule, function: Function, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if not rule.is_elementwise:
        return rule.record(*args, **{_NUMPY_KEYWORDS.get(name, name): x for name, x in options.items()})
    dtype = dtypes.supported(dtypes.result_dtype(function, args, options))
    in_place = options.pop("inplace", False) or rule.in_place
    if in_place and (not isinstance(args[0], Traced) or len(args[0].views) > 1):
        raise Untraceable(f"the operation {name_of(function)} in place, on memory that another tensor shares")
    if dtypes.is_narrow(dtypes.of_the_work(dtype, [*args, *options.values()])):
        args = tuple(map(dtypes.rounded_number, args))
        options = {name: dtypes.rounded_number(x) for name, x in options.items()}
    if rule.is_reflected and options:
        raise TypeError("keywords")
    result = rule.record(*(args[::-1] if rule.is_reflected else args), **options)
    if not isinstance(result, Traced):
        return result
    result = converted(result, dtype)
    if not in_place:
        return result
    if result.shape != args[0].shape:
        raise Untraceable(f"the operation {name_of(function)} in place, with a result of another shape")
    args[0].cells = result.cells
    return args[0]


class Traced:
    """`cells` has the tensor's shape, except that the whole last axis is one cell if that is a long `Row`.

    On a grid of several axes, those make one row together.
    """

    __array_ufunc__ = None
    device, is_cpu, is_cuda, requires_grad = torch.device("cpu"), True, False, False

    def __init__(self, cells: Any, dtype: torch.dtype, view_of: "Traced | None" = None) -> None:
        self.cells = np.asarray(cells, object)
        self.dtype = dtype
        self.base = view_of  # which must live, and so count among the `views`, as long as this does
        self.views: Any = weakref.WeakValueDictionary() if view_of is None else view_of.views
        self.views[id(self)] = self

    @property
    def complex(self) -> bool:
        return self.dtype.is_complex

    @property
    def length(self) -> int:
        return self.cells.flat[0].length

    @property
    def shape(self) -> torch.Size:
        axes = rows.shape_of(self.length)
        return torch.Size((*self.cells.shape[: -len(axes)], *axes) if self.length != 1 else self.cells.shape)

    @property
    def ndim(self) -> int:
        return self.cells.ndim

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return iter(self.unbind(0))

    @staticmethod
    def refuse(cause: str) -> NoReturn:
        """For code that knows that it cannot be recorded."""
        with noting_refusals():
            raise Untraceable(cause)

    @staticmethod
    def is_elementwise(function: Function) -> bool:
        """Whether a function is known to treat each entry alone."""
        return function in RULES and RULES[function].is_elementwise

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return apply(function, *args, **kwargs or {})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not hasattr(Tensor, name):
            raise AttributeError(name)
        (function,) = found(name, [Tensor])
        is_method = callable(getattr(Tensor, name))
        return functools.partial(apply, function, self) if is_method else apply(function, self)


Operand = Traced | Tensor | complex


def _define_operators() -> None:
    names = [prefix + name for name in _BINARY.split() for prefix in ("", "r", "i")] + _OTHER_OPERATORS.split()
    for name in names:
        for function in found(f"__{name}__", [Tensor]):
            setattr(Traced, f"__{name}__", functools.partialmethod(_operator, function))


def _operator(x: Traced, function: Function, *args: Any, **options: Any) -> Any:
    return apply(function, x, *args, **options)


_define_operators()


def converted(x: Traced, dtype: torch.dtype) -> Traced:
    """With the values that this dtype would hold. It drops no imaginary part, and no fraction."""
    if dtype == x.dtype:
        return x
    if dtype == torch.bool:
        x = pointwise(lambda z: Complex(dtypes.truth(select(z.real, z.real, z.imag) if z.imag else z.real)), x)
    elif dtypes.is_narrow(dtype):
        x = pointwise(lambda z: z.map(dtypes.rounded), x)
    return Traced(x.cells, dtype)


def each(function: Callable[..., Any], *cells: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(cells), 1)(*cells), object)


def number(x: Any, literals: Sequence[float] = LITERALS) -> Row:
    """The same object is always the same argument. Equal ones are not: that would tie the code to their values."""

    def part(y: Any) -> Value:
        return Value.of(y) if abs(y) in literals else table(y, row=False)

    return remembered(("number", id(x)), lambda: (rows.uniform(Complex(part(x.real), part(x.imag))), x))[0]


def _table(view: np.ndarray, series: int, is_field: bool) -> tuple[Row, np.ndarray]:
    """The view is kept, so that its address names nothing else."""
    return rows.constant_field(view.copy()) if is_field else rows.constant(view.copy(), series), view


def _spans_the_grid(shape: tuple[int, ...]) -> bool:
    """Whether a constant has the axes of a grid that has several, and varies along one."""
    axes = rows.geometry().axes
    last = shape[-len(axes) :]
    return len(last) == len(axes) and max(last) > 1 and all(size in (1, n) for size, n in zip(last, axes, strict=True))


def lift(x: Any, series: int = 0) -> Traced:
    """Numbers, arrays and tensors become constants. In a series, axis 0 runs over its terms and is left out."""
    if isinstance(x, Traced):
        return x
    if isinstance(x, numbers.Number):
        return Traced(number(x), dtypes.floating(not isinstance(x, numbers.Real)))
    if (x := torch.as_tensor(x)).requires_grad:
        raise Untraceable("a tensor of its own that requires a gradient")
    if x.is_conj():
        return lift(x.conj(), series).conj()
    values = torch.atleast_1d(x).numpy(force=True)
    rank = len(rows.geometry().axes) if (is_field := _spans_the_grid(values.shape[bool(series) :] or (1,))) else 1
    if is_field and series:
        raise Untraceable("a table on several axes for each term of a series")
    cells = np.empty((*values.shape[bool(series) : -rank], *[1] * rank), object)
    for index in np.ndindex(cells.shape[:-rank]):  # views of one table share its nodes
        view = values[(slice(None),) * bool(series) + index]
        key = series, view.ctypes.data, view.shape, view.strides, view.dtype, hash(view.tobytes())
        cells[index] = remembered(key, functools.partial(_table, view, series, is_field))[0]
    return Traced(cells if x.ndim else cells[0], dtypes.capped(x.dtype))


def pointwise(
    function: Callable[..., Complex], *args: Any, is_complex: bool | None = None, singular: bool = False
) -> Traced:
    """The result is floating, and complex if an operand is, unless `is_complex` says otherwise."""
    operands = [lift(x) for x in args]
    shape = np.broadcast_shapes(*[x.shape for x in operands])
    cells = each(functools.partial(rows.pointwise, function, singular=singular), *[x.cells for x in operands])
    if is_complex is None:
        is_complex = any(x.complex for x in operands)
    result = Traced(cells, dtypes.floating(is_complex))
    if result.shape != shape or (result.length > 1 and max(cells.shape[-len(rows.shape_of(result.length)) :]) > 1):
        raise Untraceable("a broadcast of another axis against that of the grid")
    return result


def joint_dtype(operands: Sequence[Traced]) -> torch.dtype:
    return functools.reduce(torch.promote_types, [x.dtype for x in operands])


def move(function: Callable[..., Any], *args: Any) -> Any:
    """Any torch function that only rearranges entries. It is run on their numbers, to see where each one goes."""
    operands, sources, starts, numbered = [lift(x) for x in args], list[Row](), [1], []
    for x in operands:
        numbered.append(starts[-1] + torch.arange(x.shape.numel()).view(x.shape))
        sources += x.cells.flat
        starts += (starts[-1] + x.length * np.arange(1, x.cells.size + 1)).tolist()

    def assemble(entries: np.ndarray) -> Row:
        owners = np.searchsorted(starts, entries, "right") - 1  # 0 is no entry's number, and stands for zero
        found = [i for i in np.flatnonzero(np.bincount(owners + 1)) - 1 if i >= 0]
        pieces = [(sources[i], np.where(owners == i, entries - starts[i], -1)) for i in found]
        if len(pieces) == 1 and np.array_equal(pieces[0][1], np.arange(pieces[0][0].length)):
            return pieces[0][0]
        return rows.rearranged(len(entries), pieces)

    def finish(moved: Tensor) -> Traced:
        entries = moved.numpy()
        if moved.ndim == 0 or (moved.ndim == 1 and all(x.length == 1 for x in operands)):
            entries = entries[..., None]
        cells = np.empty(entries.shape[:-1], object)
        if not 0 < cells.size <= 40 * len(np.atleast_1d(cells)[:3]):
            raise Untraceable("a tensor with no rows or over 40, or a view that moves the axis of the grid")
        for index in np.ndindex(cells.shape):
            cells[index] = assemble(entries[index])
        return Traced(cells if cells.ndim == moved.ndim else cells[..., None], joint_dtype(operands), operands[0])

    moved = function(*numbered)
    return finish(moved) if isinstance(moved, Tensor) else tuple(map(finish, moved))
