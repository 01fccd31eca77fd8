"""What each torch function means for traced tensors. Parameters have torch's names."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ..errors import Untraceable
from ..graph import barriers
from ..graph.nodes import current
from ..graph.values import Complex, Value, select
from . import elementary, fields, fourier, rows
from .tensor import RULES, Traced, each, lift, move, pointwise


def rule(function: Any) -> Any:
    return RULES.setdefault(function.__name__.strip("_"), function)


def _elementary(name: str, *args: Any) -> Traced:
    is_complex = any(lift(x).complex for x in args)
    if (function := (elementary.COMPLEX if is_complex else elementary.REAL).get(name)) is None:
        raise Untraceable(f"the operation {name} on complex numbers")
    singular = name not in ("abs", "maximum", "minimum", "lt")
    return pointwise(function, *args, is_complex=is_complex and name not in ("abs", "angle"), singular=singular)


def _view(function: Callable[[Complex], Complex], x: Traced, is_complex: bool | None = None) -> Traced:
    result = pointwise(function, x, is_complex=is_complex)
    return Traced(result.cells, result.complex, view_of=x)


def _filled(x: Traced, value: float, *shape: Any, dtype: Any = None, device: Any = None) -> Traced:
    filled = Traced(lift(value).cells, (dtype or x.dtype).is_complex)
    if isinstance(rows.split(sizes := shape if isinstance(shape[0], int) else shape[0])[1], rows.Points):
        return fields.filled(value, sizes, filled.complex)
    return filled.expand(*shape) * 1 if value else move(lambda i: i.new_zeros(*shape), filled) * 1


@rule
def _pow(x: Any, exponent: Any) -> Traced:
    if isinstance(exponent, int | float) and exponent in range(-16, 17):
        return pointwise(lambda z: elementary.whole_power(z, int(exponent)), x, singular=exponent < 0)
    return x.sqrt() if isinstance(exponent, float) and exponent == 0.5 else _elementary("pow", x, exponent)


@rule
def _to(x: Any, *targets: Any, dtype: Any = None, device: Any = None) -> Traced:
    dtype = next((d for t in (dtype, *targets) if isinstance(d := getattr(t, "dtype", t), torch.dtype)), x.dtype)
    if not isinstance(x, Traced):
        return x.to(dtype)
    if dtype.to_real() != x.dtype.to_real() or (x.complex and not dtype.is_complex):
        raise Untraceable(f"a conversion from {x.dtype} to {dtype}")
    return _view(lambda z: z.map(lambda y: y.to(current().bits)), x, dtype.is_complex)


@rule
def _as_stored(x: Traced) -> Traced:
    def narrowed(y: Value) -> Value:
        was_narrow = y.node is not None and y.node.op == "copy" and y.node.attr is None and y.node.args[0].bits == 32
        return Value(y.node.args[0], y.scale) if y.node and was_narrow else y.to(32)

    return pointwise(lambda z: z.map(narrowed), x) if current().notes.get("narrows") else x


@rule
def _sum(x: Traced, dim: Any = None, keepdim: bool = False, axis: Any = None, keepdims: bool = False) -> Traced:
    dim, cells = axis if dim is None else dim, x.cells
    axes = tuple(range(x.ndim)) if dim is None else tuple(int(d) % x.ndim for d in np.atleast_1d(dim))
    if 0 < len((own := {*range(x.ndim - len(rows.shape_of(x.length)), x.ndim)}) & {*axes}) < len(own):
        raise Untraceable("a sum over only some axes of the grid")
    if x.ndim - 1 in axes:
        cells = each(rows.total, cells)
    cells = np.frompyfunc(functools.partial(rows.pointwise, operator.add), 2, 1, identity=None).reduce(
        cells, axes, keepdims=True
    )
    return Traced(cells if keepdim or keepdims else cells.squeeze(axes), x.complex)


@rule
def _mean(x: Traced, *args: Any, **options: Any) -> Traced:
    summed = x.sum(*args, **options)
    return summed / (x.numel() // summed.numel())


@rule
def _vector_norm(x: Traced, ord: Any = None, dim: Any = None, keepdim: bool = False, p: Any = None, **_: Any) -> Traced:
    if (ord or p or 2) not in (2, "fro") or np.size(dim) > len(rows.shape_of(x.length)):
        raise Untraceable("a norm other than that of L2 along one axis")
    return pointwise(lambda z: Complex(z.real.sqrt("modulus")), (x.abs() ** 2).sum(dim, keepdim), singular=True)


def _transforms(name: str, x: Traced, s: Any = None, dim: Any = None, norm: str | None = None) -> Traced:
    if not fields.is_field(x) or s is not None or "r" in name:
        raise Untraceable(f"{name} of a real field, with padding, or off the grid's axes")
    dims = (-2, -1) if dim is None and name.endswith("2") else range(x.ndim) if dim is None else np.atleast_1d(dim)
    return fields.transformed(x, [*map(int, dims)], 1 if name[0] == "i" else -1, norm)


def _transform(name: str, x: Traced, n: int | None = None, dim: int = -1, norm: str | None = None) -> Traced:
    if rows.geometry().axes:
        return _transforms(name, x, n, dim, norm)
    if dim % x.ndim != x.ndim - 1 or x.length == 1:
        raise Untraceable(f"{name} along another axis than that of the grid")
    n, sign = n or (2 * x.length - 2 if name == "irfft" else x.length), 1 if name[0] == "i" else -1
    cells: Any = np.empty_like(x.cells)
    if name == "irfft":
        for index in np.ndindex(cells.shape[: x.ndim > 1]):  # only fields of one sample may share a transform
            own = list(x.cells[index].flat)
            cells[index].flat = [y for i in range(0, len(own), 2) for y in fourier.real_dfts(own[i : i + 2], n)]
    else:
        cells = each(lambda row: fourier.dft(row, sign), _pad(x, (0, n - x.length)).cells)
    result: Any = Traced(cells, name != "irfft")
    if (factor := fields.scaling(n, sign, norm)) != 1:
        result = pointwise(lambda z: z * factor, result)
    return result[..., : n // 2 + 1] if name == "rfft" else result


@rule
def _real_filter(multiplier: Any, x: Traced) -> Traced:
    if fields.is_field(x):
        return _transform("ifft", multiplier * _transform("fft", x)).real
    return Traced(each(fourier.real_filter, lift(multiplier).cells, x.cells), False)


def summed(count: int, terms: Callable[[int], Sequence[Traced]]) -> list[Traced]:
    """Sums of `count` terms, in a loop. `terms(scope)` is one of each."""
    if current().notes.setdefault("in a series", False):
        raise Untraceable("a series within a series")
    current().notes["in a series"] = True
    tensors = terms(scope := current().new_scope(count))
    cells = [row for x in tensors for row in x.cells.flat]
    sums = iter(barriers.series(scope, [y for row in cells for z in rows.values(row) for y in z]))
    current().notes["in a series"] = False
    return [Traced(each(lambda row: rows.like(row, sums), x.cells), x.complex) for x in tensors]


@rule
def _sum_terms(term: Callable[..., Sequence[Traced]], like: Traced, *tables: Any) -> list[Traced]:
    return summed(len(tables[0]), lambda scope: term(*[lift(table, scope) for table in tables]))


@rule
def _multi_dot(factors: Sequence[Any]) -> Traced:
    """x @ right @ left, in a loop over the inner axis. `left` may be a `Matrix`."""
    x, right, left = factors

    def term(scope: int) -> list[Traced]:
        row = left.row(scope) if hasattr(left, "row") else lift(left, scope)
        weight = (x * lift(right.T, scope)).sum(-1, keepdim=True)
        return [weight[(..., *[None] * (len(rows.shape_of(row.length)) - 1))] * row]

    return summed(right.shape[1], term)[0]


@rule
def _matmul(a: Any, b: Any) -> Traced:
    if isinstance(b, Traced) or not (b.ndim == 2 or hasattr(b, "row")):
        raise Untraceable("the operation matmul, other than with a constant matrix on the right")
    return _multi_dot([a, torch.eye(b.shape[-2]), b])


@rule
def _superposed(weights: Any, functions: Any, ndim: int) -> Traced:
    return _multi_dot([weights, torch.eye(functions.shape[-1 - ndim]), functions])


@rule
def _pad(x: Traced, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Traced:
    if value or fields.is_field(x):
        raise Untraceable("padding with anything but zeros, or on several axes")
    return move(lambda i: torch.nn.functional.pad(i, pad, mode), x) if any(pad) else x


@rule
def _clamp(x: Traced, min: Any = None, max: Any = None) -> Traced:
    x = x if min is None else x.maximum(min)
    return x if max is None else x.minimum(max)


@rule
def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    z = beta * x
    return torch.where(z > threshold, x, z.minimum(threshold).exp().log1p() / beta)


@rule
def _gelu(x: Any, approximate: str = "none") -> Traced:
    step = (
        (x / math.sqrt(2)).erf() if approximate == "none" else (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh()
    )
    return 0.5 * x * (1 + step)


def _moving(name: str, x: Any, *args: Any, **options: Any) -> Any:
    if any(isinstance(y, Traced) for arg in args for y in (arg if isinstance(arg, tuple) else [arg])):
        raise Untraceable(f"the operation {name} with indices that depend on the state")
    has_fields = any(map(fields.is_field, map(lift, x if name in ("cat", "stack") else [x])))
    if has_fields and name in ("flip", "roll", "fftshift", "ifftshift"):
        raise Untraceable(f"the operation {name} on a grid of several axes")
    how = fields.moved if has_fields else move
    if name in ("cat", "stack"):
        return how(lambda *i: getattr(torch, name)(i, *args, **options), *x)
    function = getattr(torch.fft, name, None) or getattr(torch.Tensor, name, operator.getitem)
    return how(lambda i: function(i, *args, **options), x)


_MOVES = "getitem cat stack unbind chunk split select narrow flip roll fftshift ifftshift expand view reshape"
RULES |= {name: functools.partial(_moving, name) for name in f"{_MOVES} squeeze unsqueeze flatten unflatten".split()}
RULES |= {name: functools.partial(_transform, name) for name in ("fft", "ifft", "rfft", "irfft")}
RULES |= {name: functools.partial(_transforms, name) for name in ("fftn", "ifftn", "fft2", "ifft2")}
RULES |= {name: functools.partial(_elementary, name) for name in elementary.REAL if name not in RULES}
RULES |= {
    "add": lambda a, b, alpha=1: pointwise(lambda x, y, c: x + c * y, a, b, alpha),
    "sub": lambda a, b, alpha=1: pointwise(lambda x, y, c: x - c * y, a, b, alpha),
    "mul": lambda a, b: pointwise(operator.mul, a, b),
    "div": lambda a, b: lift(b).reciprocal() * a,
    "neg": lambda x: x * -1,
    "gt": lambda a, b: lift(b) < a,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "relu": lambda x, inplace=False: x.maximum(0),
    "leaky_relu": lambda x, negative_slope=0.01, inplace=False: torch.where(x > 0, x, negative_slope * x),
    "elu": lambda x, alpha=1.0, inplace=False: torch.where(x > 0, x, alpha * x.minimum(0).expm1()),
    "sigmoid": lambda x: 0.5 * (0.5 * x).tanh() + 0.5,
    "silu": lambda x, inplace=False: x * x.sigmoid(),
    "exp2": lambda x: (x * math.log(2)).exp(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "hypot": lambda a, b: torch.complex(a, b).abs(),
    "real": lambda x: _view(lambda z: Complex(z.real), x, False),
    "imag": lambda x: _view(lambda z: Complex(z.imag), x, False),
    "conj": lambda x: _view(Complex.conj, x),
    "complex": lambda a, b: pointwise(lambda x, y: Complex(x.real, y.real), a, b, is_complex=True),
    "polar": lambda abs, angle: pointwise(lambda z: elementary.cis(z.real), angle, is_complex=True) * abs,
    "where": lambda mask, a, b: pointwise(lambda m, *z: Complex(*map(select, [m.real] * 2, *z)), mask, a, b),
    "detach": lambda x: _view(lambda z: z.map(lambda y: y.detach() if y.node else y), x),
    "norm": _vector_norm,
    "product_filter": fields.product_filter,
    "type_as": _to,
    "clone": lambda x: x * 1,
    **dict.fromkeys(("pos", "contiguous", "resolve_conj"), lambda x: x),
    "new_zeros": lambda x, *shape, **options: _filled(x, 0, *shape, **options),
    "zeros_like": lambda x, **options: _filled(x, 0, x.shape, **options),
    "ones_like": lambda x, **options: _filled(x, 1, x.shape, **options),
    "expand_as": lambda x, other: lift(x).expand(other.shape),
    "is_complex": lambda x: x.complex,
    "is_floating_point": lambda x: not x.complex,
    "numel": lambda x: x.shape.numel(),
    "dim": lambda x: x.ndim,
    "size": lambda x, dim=slice(None): x.shape[dim],
}
