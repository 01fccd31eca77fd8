"""A CPU kernel of a user's code is tried beside torch before it is used."""

import pytest
import torch

import snls_torch as snls
from snls_torch.kernels import kernel
from snls_torch.kernels.graph import adjoint
from snls_torch.solver import backends, builder, self_check
from tests.support import Formula, gap, gradients, setting, silence

GRID = snls.Grid(16)


@pytest.fixture(autouse=True)
def _nothing_is_known(monkeypatch):
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(backends, "_explained", set())


@pytest.fixture
def trials(monkeypatch):
    """Those that have been run."""
    run, original = [], self_check.disagreement
    monkeypatch.setattr(self_check, "disagreement", lambda *given: run.append(given[2:]) or original(*given))
    return run


def own(flow, grid=GRID, is_complex=True):
    """A free flow, and `flow(u, t, a)`."""

    class Own(snls.Equation):
        any_dimension = True

        def linear_flow(self, k, t, c):
            return torch.exp(-1j * t * (k if grid.ndim == 1 else k[0]) ** 2) if is_complex else torch.exp(-t * k**2)

        def local_flow(self, u, part):
            return flow(u, part.t, part.c.a)

    Own.is_complex = is_complex
    return Own(grid, a=0.7)


def solved(equation, u, dt=0.01, **options):
    return snls.solve(equation, u, 2 * dt, dt, snls.Strang(), watch=False, **options)


def two_faced(u, t, a):
    """No recorder can see that it is treated differently from a tensor."""
    return u * torch.exp(-1j * t * (a if isinstance(u, torch.Tensor) else 2 * a) * u.abs())


@pytest.mark.parametrize(
    ("grid", "dtype", "dt"),
    [(GRID, torch.complex128, 1e-8), (GRID, torch.complex64, 1e-4), (snls.Grid((6, 5)), torch.complex64, 1e-2)],
)
def test_a_kernel_that_differs_is_not_used(grid, dtype, dt):
    equation, u = own(two_faced, grid), snls.initial.smooth(grid, dtype=dtype)
    with pytest.warns(UserWarning, match="Strang on this Own, its kernel differs from torch by .* in the states"):
        solution = solved(equation, u, dt)
    assert solution.stats.backend == "torch"
    assert torch.equal(solution.final, solved(equation, u, dt, backend="torch").final)
    with pytest.raises(ValueError, match="differs from torch"):
        solved(equation, u, dt, backend="fused")


@pytest.mark.filterwarnings("ignore:Solving on the slower")
def test_a_fault_that_is_too_small_to_see_is_found_at_a_longer_step():
    equation, u = own(two_faced), snls.initial.smooth(GRID, dtype=torch.complex64)
    assert [solved(equation, u, dt).stats.backend for dt in (1e-7, 0.1)] == ["fused", "torch"]


def test_a_fault_that_only_the_users_own_state_reaches_is_found():
    def flow(u, t, a):
        return u * torch.exp(-1j * t * a * u.abs() * (u.abs() > (4 if isinstance(u, torch.Tensor) else 6)))

    with pytest.raises(ValueError, match="differs from torch"):
        solved(own(flow), 5 + 0 * snls.initial.smooth(GRID), backend="fused")


@pytest.mark.parametrize("scheme", [snls.Strang(), snls.ResonanceMidpoint()])
def test_a_wrong_slope_is_found_in_a_nonlinearity(scheme, monkeypatch):
    monkeypatch.setitem(adjoint.SLOPES, "asinh", lambda y, x: (y,))
    monkeypatch.setattr(kernel, "_programs", {})
    monkeypatch.setattr(builder, "_shelf", lambda *key: {})
    equation, u = setting(terms=[snls.terms.Nonlinearity(torch.asinh)])
    u = u.to(torch.complex64).requires_grad_()
    found, expected = (snls.solve(equation, u, 2e-3, 1e-3, scheme, backend=name) for name in ("auto", "torch"))
    assert found.stats.backend == "fused"
    with pytest.warns(UserWarning, match="in the gradient of the state"):
        assert gap(gradients(found.final, [u])[0], gradients(expected.final, [u])[0]) < 1e-6


def test_each_kernel_is_tried_once_and_a_shipped_one_never(trials):
    equation, u = setting()
    gradients(solved(equation, u.requires_grad_()).final, [u])
    assert trials == []
    state = torch.get_rng_state()
    for dt in (0.01, 0.03):
        equation = snls.SNLS(GRID, terms=[snls.terms.Nonlinearity(lambda rho, dt=dt: dt * rho.sin())])
        gradients(solved(equation, u, dt, backend="fused").final, [u])
    assert trials == [(None, True), ((), True)]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("flow", "is_complex", "dtype"),
    [
        (lambda u, t, a: u * torch.exp(t * a * u.log()), False, torch.float64),
        (lambda u, t, a: u * torch.exp(-1j * (u.abs() > a) * a), True, torch.complex64),
        (lambda u, t, a: u * torch.exp(-3e4j * t * a * u.abs() ** 2), True, torch.complex64),
        (
            lambda u, t, a: u * torch.exp(-1j * t * a * u.abs() * GRID.x),
            True,
            torch.complex64,
        ),
    ],
    ids=["only positive states", "a jump", "chaos", "a table in double precision"],
)
def test_sound_code_raises_no_false_alarm(flow, is_complex, dtype):
    u = (2 + GRID.x.sin()).to(dtype).requires_grad_()
    with silence():
        solution = solved(own(flow, is_complex=is_complex), u)
        assert torch.autograd.grad(solution.final.abs().sum(), u)[0].isfinite().all()
    assert solution.stats.backend == "fused"


def test_coefficients_in_other_units_raise_no_false_alarm():
    grid = snls.Grid((13, 9))
    equation = own(lambda u, t, a: u * torch.exp(-1e18j * t * a * u.abs() ** 2), grid)
    u = (1e-9 * snls.initial.smooth(grid)).requires_grad_()
    assert gradients(solved(equation, u, backend="fused").final, [u])[0].isfinite().all()


def test_code_that_fails_with_torch_too_fails_as_it_does_there():
    scheme = Formula(lambda u, *_: u / (u - u).abs())
    with pytest.warns(UserWarning, match="cannot be checked"), pytest.raises(snls.ConvergenceError):
        snls.solve(*setting(), 0.01, 0.01, scheme)


def test_it_works_within_vmap_and_in_inference_mode(trials):
    def loss(a):
        equation = snls.SNLS(GRID, a, terms=[snls.terms.Nonlinearity(lambda rho: a * rho.cos())])
        return solved(equation, snls.initial.smooth(GRID), backend="fused").final.real.sum()

    values = torch.tensor([0.5, 1.5], dtype=torch.float64)
    slopes = torch.func.vmap(torch.func.grad(loss))(values)
    assert len(trials) == 2
    self_check._verdicts.clear()
    with torch.inference_mode():
        assert gap(slopes[1], (loss(values[1] + 1e-5) - loss(values[1] - 1e-5)) / 2e-5) < 1e-7
    assert len(trials) == 3


class Straight(torch.autograd.Function):
    """Its derivative is not that of its formula."""

    @staticmethod
    def forward(ctx, x):
        return x * x

    @staticmethod
    def backward(ctx, g):
        return g


@pytest.mark.parametrize("hidden", [torch.no_grad()(torch.square), Straight.apply], ids=["no_grad", "Function"])
def test_what_is_hidden_from_autograd_is_hidden_from_the_adjoint(hidden):
    equation = own(lambda u, t, a: u * torch.exp(-1j * t * a * hidden(u.abs())))
    u = snls.initial.smooth(GRID).requires_grad_()
    with silence():
        results = [gradients(solved(equation, u, **how).final, [u])[0] for how in ({}, {"gradient": "unrolled"})]
    assert gap(*results) < 1e-13
