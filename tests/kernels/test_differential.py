"""Whole solves on the kernels against plain autograd: random ones, and kinds that chance seldom draws."""

import pytest
import torch

import snls_torch as snls
from snls_torch.kernels.cpu import machine
from tests.kernels.differential import agrees, compared, cpu_with
from tests.support import gap, gradients


@pytest.mark.parametrize("seed", [*range(24), 1178])  # the last converges so fast that its derivative would lag
def test_a_random_problem(seed):
    draw, gaps = compared(seed)
    assert agrees(draw, gaps), (draw, gaps)


def both(make, leaves, scheme=None, dt=0.01):
    """The worst gap in the last states and their gradients. The first leaf is the first state."""
    results = []
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        final = snls.solve(make(*leaves[1:]), leaves[0], 3 * dt, dt, scheme, watch=False, **options).final
        results.append([final, *gradients(final, leaves)])
    return torch.tensor([*map(gap, *results)]).max()


@pytest.mark.parametrize("shape", [(6, 7), (16, 5), (5, 4, 9)])
def test_an_odd_axis_fills_no_whole_vectors_in_single_precision(shape, monkeypatch):
    cpu = cpu_with(512)
    monkeypatch.setattr(machine, "host", lambda: cpu)
    u = 0.4 * torch.randn(shape, dtype=torch.complex64)
    assert both(lambda: snls.SNLS(snls.Grid(shape)), [u.requires_grad_()], snls.Strang()) < 1e-5


@pytest.mark.parametrize("unit", [1e-11, 1e10])
def test_single_precision_takes_a_state_in_any_likely_unit(unit):
    grid, g = snls.Grid(32), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    u = (unit * snls.initial.smooth(grid, dtype=torch.complex64)).requires_grad_()
    assert both(lambda g: snls.GrossPitaevskii(grid, g / unit**2, gamma=0.1), [u, g], snls.Strang(), 1e-3) < 1e-5


@pytest.mark.parametrize(
    ("dtype", "scheme", "cutoff", "allowed"),
    [(torch.complex128, snls.BlanesMoan(), 3.0, 1e-11), (torch.complex64, None, None, 1e-4)],
)
def test_a_deep_step_does_not_overflow(dtype, scheme, cutoff, allowed):
    grid = snls.Grid(32)
    leaves = [snls.initial.smooth(grid, dtype=dtype), *(torch.tensor(x).double() for x in (1.0, 0.5, 0.1))]

    def damped(g, mu, gamma):
        return snls.GrossPitaevskii(grid, g, mu=mu, gamma=gamma, cutoff=cutoff)

    assert both(damped, [x.requires_grad_() for x in leaves], scheme) < allowed
