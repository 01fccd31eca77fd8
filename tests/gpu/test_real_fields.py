"""cuFFT's inverse real transform is defined only for the modes of a real field."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import snls_torch as snls
from snls_torch.model.real_fields import real_field
from tests.support import gap, gradients, setting


class StrictTransforms(TorchDispatchMode):
    """Refuses what cuFFT leaves undefined."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is torch.ops.aten._fft_c2r.default:
            modes, dims, _, n = arguments
            lines = torch.fft.ifftn(modes, dim=dims[:-1]) if len(dims) > 1 else modes
            assert not lines.imag[..., [0] if n % 2 else [0, n // 2]].any()
            self.count += 1
        return function(*arguments, **(options or {}))


@given(st.lists(st.integers(2, 7), min_size=1, max_size=3))
def test_a_real_field_is_that_of_the_cpu_s_irfftn_in_value_and_gradient(shape):
    modes = torch.randn(2, *shape[:-1], shape[-1] // 2 + 1, dtype=torch.complex128, requires_grad=True)
    expected = torch.fft.irfftn(modes, shape)
    with StrictTransforms():
        found = real_field(modes, tuple(shape))
    assert gap(found, expected) < 1e-14
    assert gap(*[torch.autograd.grad((field**3).sum(), modes)[0] for field in (found, expected)]) < 1e-14


@pytest.mark.parametrize("n", [12, 15])
def test_a_recorded_path_may_have_an_imaginary_part_in_mode_0(n):
    equation, u = setting(n, noise=snls.RealNoise(phi=1.0))
    increments = torch.randn(2, 2, n // 2 + 1, dtype=torch.complex128).div(10).requires_grad_()

    def results(backend):
        path = snls.RecordedPath(increments, 0.01)
        final = snls.solve(equation, u, 0.02, 0.01, snls.Strang(), path, backend=backend, watch=False).final
        return final, *gradients(final, [increments])

    with StrictTransforms() as strict:
        found = results("torch")
    assert strict.count
    assert max(map(gap, found, results("fused"))) < 1e-12


def test_a_ground_state_needs_no_undefined_transform():
    grid = snls.Grid((20, 12), 8.0, -4.0)
    equation = snls.GrossPitaevskii(grid, 1.0, sum((x - 0.3) ** 2 for x in grid.x))
    with StrictTransforms() as strict:
        snls.ground_state(equation)
    assert strict.count
