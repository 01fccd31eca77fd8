"""Every recording rule against torch, in value, dtype and gradient."""

import contextlib
import functools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional as F

from snls_torch.kernels.errors import Untraceable
from snls_torch.kernels.record import tensor
from snls_torch.kernels.record.table import RULES, name_of
from tests.kernels import calls
from tests.kernels.calls import PLANE, N
from tests.kernels.harness import BATCH, Recorded, compare

DTYPES = [torch.float64, torch.complex128, torch.float32, torch.complex64]
SEEDS = st.integers(0, 2**32)


def like(dtype, grid=N):
    return torch.empty(BATCH, *([grid] if grid == N else grid), dtype=dtype)


def groups(dtype):
    """By name: the calls for operands of this dtype, and their grid."""
    listed = calls.ANY if dtype.is_complex else calls.ANY | calls.REAL
    found = {name: (lambda own=own: own, N) for name, own in listed.items()}
    found |= {f"{name} on a plane": (lambda own=own: own, PLANE) for name, own in calls.ON_A_PLANE.items()}
    for case in calls.ELEMENTWISE:
        if case.takes_complex or not dtype.is_complex:
            found[f"all forms of {case.names.split()[0]}"] = functools.partial(calls.forms, case, like(dtype)), N
    return found


@functools.cache
def recorded(name, dtype):
    make, grid = groups(dtype)[name]
    return Recorded(make(), [like(dtype, grid)] * 2, grid)


def operands(seed, dtype, grid):
    """Half of the real entries are multiples of a half, so that there are zeros, ties and kinks."""
    generator = torch.Generator().manual_seed(seed)
    x = 1.5 * torch.randn(2, *like(dtype, grid).shape, dtype=dtype, generator=generator)
    is_round = torch.rand(x.shape, generator=generator) < (0.1 if dtype.is_complex else 0.5)
    return [*torch.where(is_round, (2 * x.real).round() / 2 * (not dtype.is_complex) + 0, x)]


@pytest.mark.parametrize(("dtype", "name"), [(dtype, name) for dtype in DTYPES for name in groups(dtype)], ids=str)
@settings(max_examples=4)
@given(seed=SEEDS)
def test_a_rule_equals_torch(dtype, name, seed):
    grid = groups(dtype)[name][1]
    assert compare(recorded(name, dtype), operands(seed, dtype, grid)) > 0.05


def test_no_rule_is_left_out_of_those_calls(monkeypatch):
    seen, original = set(), tensor._recorded
    monkeypatch.setattr(tensor, "_recorded", lambda rule, f, *rest: seen.add(f) or original(rule, f, *rest))
    for name in groups(torch.float64):
        recorded.__wrapped__(name, torch.float64)
    assert [name_of(function) for function in RULES.keys() - seen] == []


@pytest.mark.parametrize("name", ["maximum", "minimum", "relu", "clamp", "elu", "abs", "le", "ne"])
def test_a_nan_is_passed_on_as_torch_does(name):
    x, y = operands(0, torch.float64, N)
    x[0, ::2] = y[0, ::3] = math.nan
    compare(recorded(f"all forms of {name}", torch.float64), [x, y])


TAILS = {  # each keeps its relative precision over the whole range of its argument
    "real": [torch.sigmoid, F.silu, F.softplus, F.elu, torch.expm1, torch.log1p, torch.sin, torch.cos],
    "complex": [torch.abs, torch.reciprocal, torch.sqrt, torch.log, torch.log1p],
}


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@settings(max_examples=10)
@given(seed=SEEDS)
def test_tails_neither_cancel_nor_overflow(dtype, seed):
    generator = torch.Generator().manual_seed(seed)
    reach = 0.95 * math.log(torch.finfo(dtype).max)
    exponents = reach * (2 * torch.rand(BATCH, N, generator=generator, dtype=torch.float64) - 1)
    signs = torch.randn(BATCH, N, dtype=dtype, generator=generator).sgn()
    for function in TAILS["complex" if dtype.is_complex else "real"]:
        for x in (signs * exponents.exp(), signs * exponents):
            compare(alone(function, dtype), [x.to(dtype)], is_relative=True)


@functools.cache
def alone(function, dtype):
    return Recorded([function], [like(dtype)], N)


@pytest.mark.parametrize("cause", calls.REFUSED)
@pytest.mark.parametrize("is_caught", [False, True])
@pytest.mark.filterwarnings("ignore:Casting complex")
def test_what_a_rule_does_not_know_is_refused_even_if_the_caller_catches_it(cause, is_caught):
    def function(x, y):
        with contextlib.suppress(BaseException if is_caught else ()):
            calls.REFUSED[cause](x, y)
        return x

    with pytest.raises(Untraceable, match=cause):
        Recorded([function], [like(torch.float64)] * 2, N)
