"""Calls of every function that has a recording rule, in each of its forms. Each takes two tensors, `x` and `y`."""

import functools
import operator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, fft, linalg
from torch.nn import functional as F

from snls_torch.model.fourier import mirrored, product_filter, real_filter
from snls_torch.model.precision import as_stored, superposed
from snls_torch.model.series import sum_terms

N, PLANE = 13, (5, 6)  # neither fills its vectors


class Elementwise(NamedTuple):
    """Functions that mean the same, and torch's names of their operands."""

    names: str
    operands: str = "input"
    options: tuple[dict, ...] = ({},)
    takes_complex: bool = True
    takes_masks: bool = False


def of_reals(names, operands="input", *options):
    return Elementwise(names, operands, ({}, *options), takes_complex=False)


PAIR = "input other"
ELEMENTWISE = [
    Elementwise("add __add__", PAIR, ({}, {"alpha": 0.3})),
    Elementwise("sub subtract __sub__", PAIR, ({}, {"alpha": 3})),
    Elementwise("mul multiply __mul__", PAIR),
    Elementwise("div divide __truediv__ __div__", PAIR, ({}, {"rounding_mode": None})),
    Elementwise("true_divide", PAIR),
    Elementwise("pow __pow__", "input exponent"),
    Elementwise("neg negative __neg__"),
    Elementwise("abs absolute __abs__"),
    Elementwise("positive __pos__ contiguous resolve_conj resolve_neg"),
    Elementwise("conj conj_physical"),
    *map(Elementwise, ["reciprocal", "square", "sqrt", "rsqrt", "angle", "clone", "detach", "zeros_like", "ones_like"]),
    *map(Elementwise, ["exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sigmoid"]),
    *map(Elementwise, ["sin", "cos", "tan", "sinh", "cosh", "tanh"]),
    *[of_reals(f"a{name} arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")],
    *map(of_reals, ["erf", "relu", "silu"]),
    of_reals("leaky_relu", "input", {"negative_slope": 0.3}),
    of_reals("elu", "input", {"alpha": 0.3}),
    of_reals("softplus", "input", {"beta": 3.0, "threshold": 1.5}),
    of_reals("gelu", "input", {"approximate": "tanh"}),
    *[of_reals(names, PAIR) for names in ("atan2 arctan2", "hypot", "maximum", "minimum")],
    *[of_reals(names, PAIR) for names in ("lt less __lt__", "le less_equal __le__", "eq __eq__")],
    *[of_reals(names, PAIR) for names in ("gt greater __gt__", "ge greater_equal __ge__", "ne not_equal __ne__")],
    of_reals("clamp clip clamp_min", "input min"),
    of_reals("clamp_max", "input max"),
    of_reals("complex", "real imag"),
    of_reals("logical_and bitwise_and __and__", PAIR)._replace(takes_masks=True),
    of_reals("logical_or bitwise_or __or__", PAIR)._replace(takes_masks=True),
    of_reals("logical_not bitwise_not __invert__")._replace(takes_masks=True),
]


_TABLE = torch.linspace(0.25, 3.25, N, dtype=torch.float64)
_TABLES = {dtype: _TABLE.to(dtype) for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128)}


def _table(x):
    return _TABLES[x.dtype]


def _changed(call, first, *rest):
    """What a call in place leaves in its first operand, and not what it returns."""
    target = first.clone()
    call(target, *rest)
    return target


def _spellings(name, operands, options):
    """As a function, a method, an operator, in place and with keywords. Each takes the operands."""
    keywords = operands.split()

    def method(name):
        return lambda first, *rest: getattr(first, name)(*rest, **options)

    for function in {getattr(space, name) for space in (torch, F) if callable(getattr(space, name, None))}:
        yield functools.partial(function, **options)
        yield lambda *x, function=function: function(**dict(zip(keywords, x, strict=True)), **options)
        yield functools.partial(_changed, functools.partial(function, inplace=True, **options))
    in_place = f"__i{name[2:]}" if name.startswith("__") else f"{name}_"
    for function in {getattr(space, in_place) for space in (torch, F) if hasattr(space, in_place)}:
        yield functools.partial(_changed, functools.partial(function, **options))
    # A mode of torch's, which is how a `Nonlinearity` is read, passes a method on as a function of the tensor.
    for own in (name, f"__r{name[2:]}", in_place):
        if hasattr(Tensor, own):
            wrap = functools.partial(functools.partial, _changed) if own == in_place else lambda call: call
            yield wrap(method(own))
            yield wrap(lambda x, *rest, own=own: passed_on(getattr(Tensor, own), x, *rest, **options))
    if hasattr(Tensor, name):
        yield lambda first, *rest: getattr(first, name)(**dict(zip(keywords[1:], rest, strict=True)), **options)
    if hasattr(operator, name) and not options:
        yield getattr(operator, name)


def passed_on(function, *args, **options):
    stand_ins = [x for x in args if not isinstance(x, Tensor) and hasattr(x, "__torch_function__")]
    return stand_ins[0].__torch_function__(function, (), args, options) if stand_ins else function(*args, **options)


def _operands(case):
    """Ways to get them from x and y: beside a table and beside numbers, on either side."""
    if case.takes_masks:
        yield lambda x, y: (x > 0, y < 1)[: len(case.operands.split())]
    elif " " not in case.operands:
        yield lambda x, y: (x,)
        yield lambda x, y: (x.detach(),)  # torch has no derivative of some forms in place
    else:
        yield lambda x, y: (x, y)
        yield lambda x, y: (x, y.real)
        yield lambda x, y: (x, _table(x))
        yield lambda x, y: (_table(x), y)
        for number in (0.5, 3, -1.25):
            yield lambda x, y, number=number: (x, number)
            yield lambda x, y, number=number: (number, y)


def forms(case, like):
    """The calls that torch itself takes, on tensors like this."""
    found = []
    for name in case.names.split():
        for options in case.options[:1] if name.startswith("__") else case.options:
            for spelling in _spellings(name, case.operands, options):
                for operands in _operands(case):
                    found.append(lambda x, y, spelling=spelling, operands=operands: spelling(*operands(x, y)))
    return [call for call in found if _torch_takes(call, like)]


def _torch_takes(call, like):
    x = torch.ones_like(like).requires_grad_()
    try:
        result = call(x, x)
        if isinstance(result, Tensor) and result.requires_grad:
            torch.autograd.grad(result, x, torch.ones_like(result))
    except (TypeError, RuntimeError, AttributeError, NotImplementedError):
        return False
    return isinstance(result, Tensor) and result.shape == like.shape  # a constant in place has lost the batch


def _matrix(x, rows, columns):
    return torch.linspace(-1, 2, rows * columns, dtype=x.dtype.to_real()).reshape(rows, columns).sin().to(x.dtype)


def _shared_name(x, y):
    first = 2 * x
    second = first
    second *= y
    return first


def _padded_copy(x, y):
    first = 2 * x
    F.pad(first, (0, 0)).mul_(y)
    return first


REAL = {
    "where": [
        lambda x, y: torch.where(x > y, x, y * y),
        lambda x, y: torch.where(condition=x > y, input=x, other=0.3),
        lambda x, y: torch.where(x > 0, 0.3, y),
        lambda x, y: x.where(x > y, y * y),
        lambda x, y: x.where(condition=y > 0, other=2),
        lambda x, y: _table(x).where(x > y, y),
        lambda x, y: torch.where(_table(x) > 1, x + 0j, 1j * y),
    ],
    "polar": [  # torch leaves a negative modulus undefined
        lambda x, y: torch.polar(x * x + 0.5, y),
        lambda x, y: torch.polar(abs=_table(x), angle=y),
    ],
    "clamp": [
        lambda x, y: x.clamp(-1, 0.5),
        lambda x, y: torch.clamp(input=x, max=0.5),
        lambda x, y: x.clamp(None, y),
        lambda x, y: x.clamp(y, y + 1),
        lambda x, y: x.clamp(1, -1),
        lambda x, y: x.clamp(y, y.abs()),
    ],
    "powers": [lambda x, y, p=p: x**p for p in (0, 1, 2, 2.0, -1, -2, 16, 17, -0.5, 1.5, np.float32(2), np.int64(3))],
    "masks": [
        lambda x, y: (x > 0) + (y > 0),
        lambda x, y: (x > 0) * (y > 0),
        lambda x, y: ((x > 0) + (y > 0)) * x,
        lambda x, y: (x > 0) + 1 + (y > 0),
        lambda x, y: (x > 0) + True,
        lambda x, y: (x > 0) * 3 - (y > 0).long(),
        lambda x, y: (x > 0).sum(-1, keepdim=True),
        lambda x, y: torch.stack([x > 0, y > 0], 1).sum(1),
        lambda x, y: torch.cat([x > 0, y], -1),
        lambda x, y: torch.maximum(x > 0, y > 0),
        lambda x, y: (x > 0).clone() + (y > 0).flip(-1),
        lambda x, y: (x > 0) + (_table(x) > 1),
        lambda x, y: (x > 0) == (y > 0),
        lambda x, y: x.bool() + torch.complex(x, y).to(torch.bool),
    ],
    "a number times a mask is in single precision": [
        lambda x, y: 0.3 * (x > 0) * y,
        lambda x, y: (0.3 * (x > 0) + 0.1) * 0.7 * y,
        lambda x, y: torch.where(x > 0, 0.1, 0.7) * y,
        lambda x, y: (x > 0).sum(-1, keepdim=True) / 3 * y,
        lambda x, y: 0.3j * (x > 0) * y,
        lambda x, y: 0.3 * (x > 0) > 0.3,
        lambda x, y: torch.eq(torch.where(x > 0, 0.1, 0.7), other=0.1),
        lambda x, y: 0.3 * (x > 0) <= torch.tensor(0.3, dtype=torch.float64),
        lambda x, y: 0.3 * (x > 0).to(x.dtype) * y,
        lambda x, y: 0.3 * (x > 0).type_as(x) * y,
    ],
    "casts": [
        lambda x, y: x.to(x.dtype.to_complex()),
        lambda x, y: x.to("cpu", non_blocking=True),
        lambda x, y: x.to(device=y.device, dtype=y.dtype, copy=True).mul_(2),
        lambda x, y: torch.linspace(0, 1, N).to(x) * y,
        lambda x, y: x.double() if x.dtype == torch.float64 else x.float(),
        lambda x, y: x.cdouble() if x.dtype == torch.float64 else x.cfloat(),
        lambda x, y: torch.ones_like(x, dtype=torch.bool) + (x > 0),
        lambda x, y: (x > 0).sum(-1, keepdim=True, dtype=x.dtype) * y,
    ],
    "narrowing": [
        lambda x, y: x.float() @ _matrix(x, N, 2).float(),
        lambda x, y: x.float(),
        lambda x, y: x.cfloat(),
        lambda x, y: x.float().sum(-1, keepdim=True),
    ],
    "real transforms": [
        lambda x, y: fft.rfft(x),
        lambda x, y: fft.rfft(input=x, n=16, dim=1, norm="ortho"),
        lambda x, y: fft.rfft(x, 6, -1, "forward"),
        lambda x, y: real_filter(_table(x) + mirrored(_table(x)), x),
        lambda x, y: superposed(x[:, None, :3], _matrix(x, 3, N), 1),
    ],
}
ANY = {
    "parts": [
        lambda x, y: x.real,
        lambda x, y: torch.real(input=x),
        lambda x, y: (x + 1j * y).imag,
        lambda x, y: torch.imag(x + 1j * y),
        lambda x, y: as_stored(x),
        _shared_name,
        _padded_copy,
    ],
    "queries": [
        lambda x, y: x * x.size(-1) / x.size()[1] * x.size(dim=1) * x.dim(),
        lambda x, y: x * (x.numel() / torch.numel(x[:, :2])),
        lambda x, y: x * (1 + x.is_complex() + 2 * torch.is_complex(x > 0 if x.is_floating_point() else x)),
        lambda x, y: x * torch.is_floating_point(x.real > 0),
    ],
    "sums": [
        lambda x, y: x.sum(-1, True),
        lambda x, y: torch.sum(input=x, dim=(1,), keepdim=True, dtype=x.dtype),
        lambda x, y: x.sum(axis=-1, keepdims=True),
        lambda x, y: x.sum(1)[:, None],
        lambda x, y: torch.stack([x, y], 1).sum(1),
        lambda x, y: torch.stack([x, y], 1).mean([1, 2])[:, None],
        lambda x, y: torch.mean(x, -1, keepdim=True, dtype=x.dtype),
    ],
    "norms": [
        lambda x, y: x.norm(dim=-1, keepdim=True),
        lambda x, y: x.norm(2, -1, True),
        lambda x, y: torch.norm(input=x, p=2.0, dim=[1], keepdim=True, dtype=x.dtype),
        lambda x, y: linalg.norm(x, 2, -1, True),
        lambda x, y: linalg.norm(torch.stack([x, y], 1), "fro", (1, 2))[:, None],
        lambda x, y: linalg.vector_norm(x=torch.stack([x, y], 1), ord=2, dim=(1, 2))[:, None],
        lambda x, y: linalg.vector_norm(0 * x, dim=-1, keepdim=True),
    ],
    "products": [
        lambda x, y: x @ _matrix(x, N, 3),
        lambda x, y: linalg.matmul(x, _matrix(x, N, 2)),
        lambda x, y: x.matmul(_matrix(x, N, 1)),
        lambda x, y: torch.matmul(input=x, other=_matrix(x, N, N).mH),
        lambda x, y: linalg.multi_dot([x, _matrix(x, N, 2), _matrix(x, 2, 20)]),
        lambda x, y: linalg.multi_dot(tensors=[x, _matrix(x, N, 2)]),
        lambda x, y: sum_terms(lambda row: [(row * x).sin()], x, _matrix(x, 3, N))[0],
    ],
    "indices": [
        lambda x, y: x[:, 2:11:3],
        lambda x, y: x[..., [3, 3, 0, -1]],
        lambda x, y: x[..., np.arange(N)[::-1].copy()],
        lambda x, y: x[..., torch.arange(N) % 3 == 0],
        lambda x, y: x[:, 4, None],
        lambda x, y: x.narrow(-1, 2, 5) * torch.narrow(input=y, dim=1, start=-5, length=5),
        lambda x, y: x[:, None].select(2, 3) * torch.select(y[:, None], dim=-2, index=-1),
        lambda x, y: x.chunk(3, -1)[1] * torch.chunk(input=y, chunks=3, dim=1)[0],
        lambda x, y: x.split(4, -1)[1] * torch.split(y, [9, 4], dim=1)[1],
        lambda x, y: torch.stack([x, y], 1).unbind(1)[1] * torch.unbind(input=torch.stack([x, y]))[0],
        lambda x, y: x.flip(-1) * torch.flip(input=y, dims=[1]),
        lambda x, y: x.roll(3, -1) * torch.roll(y, shifts=-1, dims=1),
        lambda x, y: fft.fftshift(x, -1) * fft.ifftshift(input=y, dim=1),
    ],
    "joins": [
        lambda x, y: torch.cat([x, y.real], -1),
        lambda x, y: torch.cat([x, y], -1).mul_(2)[:, 3:16] + x.roll(1, -1).neg_(),
        lambda x, y: torch.concat(tensors=(x[:, :3], y), dim=1),
        lambda x, y: torch.concatenate([x, x.new_zeros(len(x), 3)], axis=1),
        lambda x, y: torch.stack(tensors=[x, y.new_zeros((len(x), N), dtype=x.dtype.to_real())], dim=-2),
        lambda x, y: F.pad(x, (2, -3)),
        lambda x, y: F.pad(input=x, pad=[1, 1], mode="constant", value=0.0),
        lambda x, y: F.pad(x, (3, 2), "circular"),
        lambda x, y: F.pad(x, (3, 2), "reflect"),
    ],
    "views": [
        lambda x, y: x.unsqueeze(1) * torch.unsqueeze(input=y, dim=-2),
        lambda x, y: x[:, None].squeeze(1) * torch.squeeze(y[:, None], dim=1),
        lambda x, y: x[:, :12].view(-1, 2, 6) * y[:, 1:].reshape(shape=(-1, 2, 6)),
        lambda x, y: torch.reshape(x[:, :12], (-1, 6, 2)),
        lambda x, y: x[:, :12].unflatten(-1, (3, 4)).flatten(1),
        lambda x, y: torch.flatten(torch.unflatten(y[:, 1:], 1, (2, 6)), start_dim=1),
        lambda x, y: x[:, None].expand(-1, 3, -1),
        lambda x, y: x[:, :1].expand_as(y) * _table(x).expand_as(other=x),
    ],
    "transforms": [
        lambda x, y: fft.fft(x),
        lambda x, y: fft.fft(input=x, n=16, dim=1, norm="ortho"),
        lambda x, y: fft.ifft(x, 8, -1, "forward"),
        lambda x, y: fft.ifft(x, norm="backward"),
        lambda x, y: fft.irfft(x),
        lambda x, y: fft.irfft(input=x, n=15, norm="forward"),
        lambda x, y: fft.irfft(torch.stack([x, y, x * y], 1), 32),
        lambda x, y: fft.irfft(torch.stack([x, y], 1), 8, norm="ortho"),
    ],
}
ON_A_PLANE = {
    "transforms": [
        lambda x, y: fft.fft2(x),
        lambda x, y: fft.ifft2(input=x, dim=(2, 1), norm="ortho"),
        lambda x, y: fft.fftn(x, None, [-2, -1], "forward"),
        lambda x, y: fft.ifftn(x, dim=1),
        lambda x, y: fft.fft(x, dim=-2) + fft.ifft(y),
        lambda x, y: product_filter([_matrix(x, PLANE[0], 1), _matrix(x, 1, PLANE[1])], x),
    ],
    "sums and rows": [
        lambda x, y: x * x.sum((-2, -1), keepdim=True) / linalg.vector_norm(y.abs() + 1, dim=(1, 2), keepdim=True),
        lambda x, y: x * (y.real > 0).sum([1, 2], True),
        lambda x, y: torch.stack([x, y.real], 1)[:, [1, 0]],
        lambda x, y: torch.zeros_like(x) + torch.ones_like(y) * x.abs(),
    ],
}
REFUSED = {
    "rounding_mode": lambda x, y: torch.div(x, y, rounding_mode="floor"),
    "operation add with these arguments": lambda x, y: torch.add(x, y, out=y.clone()),
    "operation cat with these arguments": lambda x, y: torch.cat([x, y], 1, out=torch.empty(0)),
    "operation sum with these arguments": lambda x, y: x.sum(5),
    "operation sub with these arguments": lambda x, y: (x > 0) - (y > 0),
    "operation mean with these arguments": lambda x, y: (x > 0).mean(-1),
    "operation view with these arguments": lambda x, y: x.view(torch.int64),
    "operation mul with these arguments": lambda x, y: x.clone().mul_(1j),
    "operation zeros_like with these arguments": lambda x, y: torch.zeros_like(x, requires_grad=True),
    "operation fft_fft with these arguments": lambda x, y: fft.fft(x, norm="unitary"),
    "operation where with these arguments": lambda x, y: torch.where(x, x, y),
    "to torch.int64": lambda x, y: x.to(torch.int64),
    "from torch.complex128 to torch.float64": lambda x, y: (1j * x).to(x.dtype),
    "in torch.float16": lambda x, y: x.to(torch.float16),
    "in torch.int32": lambda x, y: (x > 0).sum(-1, dtype=torch.int32),
    "a norm other": lambda x, y: linalg.vector_norm(x, 0, -1),
    "a norm other than": lambda x, y: x.norm(p=1, dim=-1),
    "a norm other than that": lambda x, y: linalg.norm(torch.stack([x, y], 1), 2, (1, 2)),
    "across the samples": lambda x, y: x.sum(()),
    "a power of integers": lambda x, y: ((x > 0) + 1) ** -(y > 0).long(),
    "anything but masks": lambda x, y: (x > 0).long() & 2,
    "constant matrix": lambda x, y: linalg.multi_dot([x, _matrix(x, N, 2), y]),
    "another tensor shares": lambda x, y: F.relu(x, inplace=True),
    "that another tensor shares": lambda x, y: (2 * x)[:, :3].relu_(),
    "operation special_erf": lambda x, y: torch.special.erf(x),
    "operation array": lambda x, y: np.asarray(x),
    "operation T": lambda x, y: x.T,
    "no_grad": torch.no_grad()(lambda x, y: x * y),
}
