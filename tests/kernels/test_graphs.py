"""Recorded torch code against the same code run by torch, in value and in gradient."""

import random

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.fft import fft, ifft

import snls_torch as snls
from snls_torch.model.fourier import cut, pad
from snls_torch.model.series import sum_terms
from tests.support import Formula, assert_back_ends_agree


def squash(z):
    return z / (1 + z.abs() ** 2)


def on_the_padded_grid(a, b):
    n = a.shape[-1]
    x, y = (ifft(pad(fft(z), 2 * n)) for z in (a, b))
    return ifft(cut(fft(x * y.conj()), n))


# Each takes two earlier fields, a table and the iteration, and stays bounded and smooth.
OPERATIONS = [
    lambda a, b, t, _: a + 0.3 * b,
    lambda a, b, t, _: 0.5j * a - b / 3,
    lambda a, b, t, _: squash(a * b),
    lambda a, b, t, _: a.conj() * t,
    lambda a, b, t, _: torch.complex(a.imag, b.real),
    lambda a, b, t, _: a / (2 + b.abs() ** 2),
    lambda a, b, t, _: fft(a, norm="ortho"),
    lambda a, b, t, _: ifft(t * fft(a)) + ifft(fft(b)),
    lambda a, b, t, _: on_the_padded_grid(squash(a), squash(b)),
    lambda a, b, t, _: a - b.mean(-1, keepdim=True),
    lambda a, b, t, _: a * squash(b[..., 1:2]),
    lambda a, b, t, _: a.roll(3, -1) + b.flip(-1),
    lambda a, b, t, _: torch.cat([a[..., :3], b[..., :-3]], -1),
    lambda a, b, t, _: a * torch.exp(1j * b.real),
    lambda a, b, t, _: a * (1 + b.abs() ** 2).log().tanh(),
    lambda a, b, t, _: torch.where(t.real > 0, a, b),
    lambda a, b, t, _: torch.fft.irfft(torch.fft.rfft(a.real), a.shape[-1]) + 1j * b.imag,
    lambda a, b, t, _: sum_terms(lambda row: [ifft(row * fft(squash(a * row)))], a, torch.stack([t, t * t]) / 2)[0],
    lambda a, b, t, iterate: iterate(lambda z: 1 + squash(a) + 0.05 * ifft(t * fft(squash(z * squash(b)))), 1 + 0 * a),
]


@given(st.integers(0, 2**32), st.sampled_from([6, 16, 21, 64, 100, 128]))
def test_a_random_graph(seed, n):
    choose = random.Random(seed)
    plan = [(choose.choice(OPERATIONS), choose.randrange(i + 2), choose.randrange(i + 2)) for i in range(6)]

    def step(u, w, strength, table, iterate):
        fields = [u, w + 1j * strength]
        for operation, *operands in plan:
            fields.append(operation(*[fields[i] for i in operands], table, iterate))
        return squash(sum(fields[2:])) + u / 2

    assert_back_ends_agree(Formula(step), n)


@pytest.mark.parametrize("operation", range(len(OPERATIONS)))
def test_each_operation_on_a_grid_with_unused_positions(operation):
    assert_back_ends_agree(Formula(lambda u, w, s, *rest: OPERATIONS[operation](u, u * w + s, *rest)), 13)


ANY = "exp expm1 log log1p log2 log10 sqrt rsqrt sin cos tan sinh cosh tanh abs angle reciprocal square neg exp2"
REAL_ONLY = ["asin", "acos", "atan", "asinh", "atanh", "arctan"]
OTHERS = {
    "acosh": lambda x: (1 + x).acosh(),
    "atan2": lambda x: torch.atan2(x, x * x - 0.3),
    "powers": lambda x: x**3 + x**-2 + x**0.5 + x**1.7 + 2**x + x**x,
    "clamp": lambda x: x.clamp(0.4, 0.6),
    "norm": lambda x: x / torch.linalg.vector_norm(x, dim=-1, keepdim=True) + x.sum(-1)[:, None].log(),
    "masks": lambda x: x.where((x >= 0.5) | (x <= 0.3), x.sigmoid()) + (x == x) * x,
    "polar": lambda x: torch.polar(x, torch.hypot(x, 2 * x)),
}


@pytest.mark.parametrize(
    ("names", "is_complex"),
    [(ANY.split(), False), (ANY.split(), True), (REAL_ONLY, False), (list(OTHERS), False), (["powers"], True)],
)
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_the_elementary_functions(names, is_complex, dtype):
    def step(u, w, strength, *_):
        z = 0.5 + 0.4 * squash(u + w + strength)
        functions = [OTHERS.get(name) or getattr(torch, name) for name in names]
        return u + sum(f(z if is_complex else z.real) / i for i, f in enumerate(functions, start=3))

    assert_back_ends_agree(Formula(step), 13, dtype)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_the_kernels_own_functions_hold_over_their_whole_range(name, dtype):
    info, spread = torch.finfo(dtype), torch.linspace(-1, 1, 1024, dtype=dtype.to_real())
    x = {"exp": spread * 0.45 * torch.tensor(info.max, dtype=torch.float64).log(), "log": info.max ** (0.49 * spread)}
    x = x.get(name, 1e4 * spread**7).to(dtype)
    scheme = Formula(lambda u, *_: getattr(u.real, name)() + 0j)
    found = snls.solve(snls.SNLS(snls.Grid(1024)), x, 1, 1, scheme, backend="fused").final.real
    expected = getattr(x.real.double(), name)()
    assert ((found - expected).abs() <= 4 * info.eps * expected.abs().clamp(min=name != "exp")).all()


def test_a_modulus_has_no_slope_at_zero():
    u = torch.zeros(16, dtype=torch.complex128, requires_grad=True)
    scheme = Formula(lambda u, *_: u + u.abs() + u.real.abs() + u.abs() ** 3)
    final = snls.solve(snls.SNLS(snls.Grid(16)), u, 1, 1, scheme, backend="fused").final
    assert torch.equal(torch.autograd.grad(final.real.sum(), u)[0], torch.ones_like(u))
