"""A stand-in for a tensor, which records what torch is asked to do with it."""

import functools
import numbers
import re
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import Untraceable
from ..graph.nodes import current
from ..graph.values import Complex, Value, table
from . import rows
from .rows import Row, remembered

RULES: dict[str, Callable[..., Any]] = {}  # by the name of a torch function or method; `rules` fills it
LITERALS = (0, 0.5, 1, 2)  # these shape the code. Any other number is an argument of the kernel.
_ARITHMETIC = ("add", "sub", "mul", "truediv", "div", "pow", "matmul", "mod", "floordiv")
_SYNONYMS = {"truediv": "div", "true_divide": "div", "divide": "div", "multiply": "mul", "subtract": "sub"}
_SYNONYMS |= {"negative": "neg", "absolute": "abs", "conj_physical": "conj", "clip": "clamp", "concat": "cat"}


def apply(name: str, *args: Any, **options: Any) -> Any:
    name = re.sub("^(fft_|linalg_|__)|__$|(?<=^a)rc", "", name)
    if name[1:] in _ARITHMETIC and name[0] in "ri":
        name, args = (name[1:], args[::-1]) if name[0] == "r" else (f"{name[1:]}_", args)
    if (rule := RULES.get(_SYNONYMS.get(plain := name.rstrip("_"), plain))) is None:
        raise Untraceable(f"the operation {name}")
    if name == plain:
        return rule(*args, **options)
    if not isinstance(target := args[0], Traced) or len(target.views) > 1:
        raise Untraceable(f"the operation {name} in place, on memory that another tensor shares")
    if (result := rule(*args, **options)).complex != target.complex or result.shape != target.shape:
        raise Untraceable(f"the operation {name} in place, with a result of another kind")
    target.cells = result.cells
    return target


class Traced:
    """`cells` has the tensor's shape, except that the whole last axis is one cell if that is a long `Row`.

    On a grid of several axes, those make one row together.
    """

    __array_ufunc__ = None
    device, is_cpu, is_cuda, requires_grad = torch.device("cpu"), True, False, False

    def __init__(self, cells: Any, is_complex: bool, view_of: "Traced | None" = None) -> None:
        self.cells, self.complex, self.base = np.asarray(cells, object), is_complex, view_of
        self.views: Any = weakref.WeakValueDictionary() if view_of is None else view_of.views
        self.views[id(self)] = self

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

    @property
    def dtype(self) -> torch.dtype:
        dtype = torch.float64 if current().bits == 64 else torch.float32
        return dtype.to_complex() if self.complex else dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return iter(self.unbind(0))

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return apply(function.__name__, *args, **kwargs or {})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not hasattr(Tensor, name):
            raise AttributeError(name)
        return functools.partial(apply, name, self) if callable(getattr(Tensor, name)) else apply(name, self)


def _define(name: str) -> None:
    setattr(Traced, f"__{name}__", lambda *args: apply(name, *args))


for _name in (prefix + name for name in _ARITHMETIC for prefix in ("", "r", "i")):
    _define(_name)
for _name in ("neg", "pos", "abs", "lt", "gt", "le", "ge", "eq", "ne", "getitem", "setitem", "bool", "float", "int"):
    _define(_name)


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
        return Traced(number(x), not isinstance(x, numbers.Real))
    if (x := torch.as_tensor(x)).requires_grad:
        raise Untraceable("a tensor of its own that requires a gradient")
    if x.is_conj():
        return apply("conj", lift(x.conj(), series))
    values = torch.atleast_1d(x).numpy(force=True)
    rank = len(rows.geometry().axes) if (is_field := _spans_the_grid(values.shape[bool(series) :] or (1,))) else 1
    if is_field and series:
        raise Untraceable("a table on several axes for each term of a series")
    cells = np.empty((*values.shape[bool(series) : -rank], *[1] * rank), object)
    for index in np.ndindex(cells.shape[:-rank]):  # views of one table share its nodes
        view = values[(slice(None),) * bool(series) + index]
        key = series, view.ctypes.data, view.shape, view.strides, view.dtype, hash(view.tobytes())
        cells[index] = remembered(key, functools.partial(_table, view, series, is_field))[0]
    return Traced(cells if x.ndim else cells[0], x.is_complex())


def pointwise(
    function: Callable[..., Complex], *args: Any, is_complex: bool | None = None, singular: bool = False
) -> Traced:
    operands = [lift(x) for x in args]
    shape = np.broadcast_shapes(*[x.shape for x in operands])
    cells = each(functools.partial(rows.pointwise, function, singular=singular), *[x.cells for x in operands])
    result = Traced(cells, any(x.complex for x in operands) if is_complex is None else is_complex)
    if result.shape != shape or (result.length > 1 and max(cells.shape[-len(rows.shape_of(result.length)) :]) > 1):
        raise Untraceable("a broadcast of another axis against that of the grid")
    return result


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
        return Traced(
            cells if cells.ndim == moved.ndim else cells[..., None], any(x.complex for x in operands), operands[0]
        )

    moved = function(*numbered)
    return finish(moved) if isinstance(moved, Tensor) else tuple(map(finish, moved))
