"""What the tests of every scheme leave out: the other equations, and the steps that run backwards."""

import numpy as np
import pytest
import torch

import snls_torch as snls
from snls_torch import terms
from tests.equations.models import GinzburgLandau
from tests.support import assert_back_ends_agree, gap, gradients, rms

GRID, SCHEME = snls.Grid(12), snls.BlanesMoan()


class Inexact(snls.Equation):
    """Somebody's own cubic equation, whose kick is the implicit midpoint rule."""

    reversible = True

    def linear_flow(self, k, t, c):
        return torch.exp(-1j * t * k**2)

    def local_flow(self, u, part):
        return 2 * part.iterate(lambda x: u - 0.5j * part.strength * x.abs() ** 2 * x, u) - u


EQUATIONS = {
    "manakov": snls.CoupledSNLS(GRID, coupling=np.array([[1.0, -0.6], [-0.6, 2.0]])),
    "kdv": snls.KdV(snls.Grid(12, 20.0), 2.0),
    "wave": snls.Wave(GRID, 1.0, 3.0),
    "condensate": snls.GrossPitaevskii(GRID, 2.0, torch.cos, 1.0, 0.2),
    "cutoff": snls.GrossPitaevskii(GRID, 2.0, cutoff=3.0),
    "plane": snls.SNLS(snls.Grid((6, 5)), terms=[terms.Quintic(0.2)]),
    "own": GinzburgLandau(GRID, lam=1.0, b=0.7, amplitude=torch.ones(12)),
    "inexact": Inexact(GRID),
}


@pytest.mark.parametrize("name", EQUATIONS)
def test_it_has_order_4_and_the_limit_of_the_other_splittings(name):
    def final(steps, scheme=SCHEME):
        return snls.solve(EQUATIONS[name], u, 0.125, 0.125 / steps, scheme, backend="torch", watch=False).final

    u = snls.initial.smooth(EQUATIONS[name], 1.0)
    coarse, middle, fine = map(final, (2, 4, 8))
    assert np.log2(rms(coarse - middle) / rms(middle - fine)) == pytest.approx(4, abs=0.3)
    assert rms((4 * final(32, snls.Strang()) - final(16, snls.Strang())) / 3 - fine) < 1e-6


def test_it_keeps_the_mass_and_its_inexact_kicks_run_back():
    equation = EQUATIONS["kdv"]
    there = snls.solve(equation, u := snls.initial.rough(equation), 0.2, 0.1, SCHEME, backend="torch")
    assert gap(snls.mass(there.final, equation), snls.mass(u, equation)) < 1e-12
    assert gap(snls.solve(equation, there, 0.0, 0.1, backend="torch").final, u) < 1e-12


def test_its_kernels_equal_autograd():
    assert_back_ends_agree(SCHEME, 16)
    p, results = torch.tensor([0.3, 0.5]).double().requires_grad_(), []
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        equation = snls.SNLS(snls.Grid(8), terms=[terms.Quintic(p[0]), terms.Source(p[1])])
        final = snls.solve(equation, snls.initial.smooth(equation), 0.1, 0.05, SCHEME, **options).final
        results.append([final, *gradients(final, [p])])
    assert max(map(gap, *results)) < 1e-11


def test_a_step_whose_backward_flow_would_blow_damped_modes_up_is_refused():
    equation, u = snls.SNLS(GRID, terms=[terms.Damping(lambda k: 10 * k**4)]), snls.initial.rough(GRID)
    with pytest.raises(ValueError, match=r"runs backwards .* Use dt <= 0\.013, or .* GaussSplitting"):
        snls.solve(equation, u, 0.13, 0.065, SCHEME)
    ours, other = (
        snls.solve(equation, u, 0.13, 0.013, s, backend="torch").final for s in (SCHEME, snls.ExponentialRK4())
    )
    assert gap(ours, other) < 1e-3
