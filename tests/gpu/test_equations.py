"""The CUDA text of the further equations. Without a GPU it runs on CPU threads."""

import pytest
import torch

import snls_torch as snls
from tests.equations.models import model, numbers, solved
from tests.gpu import hardware
from tests.support import CATALOGUE, gap, gradients
from tests.terms.test_kernels import assert_kernels_equal_autograd
from tests.terms.test_networks import assert_kernels_equal_torch, layers, on

SINGLE, DOUBLE = torch.complex64, torch.complex128


@pytest.mark.parametrize(
    ("name", "scheme", "n", "dtype"),
    [
        ("manakov", "midpoint", 16, DOUBLE),
        ("coupled", "strang", 32, SINGLE),
        ("kdv", "midpoint", 64, DOUBLE),
        ("wave", "gauss-splitting", 16, SINGLE),
        ("own", "strang", 16, DOUBLE),
        ("wave", "blanes-moan", 16, DOUBLE),
    ],
)
def test_values_and_gradients_equal_those_of_torch(name, scheme, n, dtype, device):
    inputs, results = (
        [numbers(1.0, 0.7, 0.5, device=device), model(name, n, dtype=dtype, device=device)[1].requires_grad_()],
        [],
    )
    for options in ({"backend": "fused"}, {"gradient": "unrolled"}):
        final = solved(name, *inputs, steps=2, scheme=CATALOGUE[scheme], **options)
        results.append([final, *gradients(final, inputs)])
    assert max(map(gap, *results)) < (1e-11 if dtype == DOUBLE else 1e-4)


@pytest.mark.parametrize("name", ["manakov", "kdv", "wave"])
def test_the_default_scheme_compiles_and_fits_a_block(name, nvrtc):
    text = snls.kernel_source(model(name, 256)[0], dtype=SINGLE)
    registers, shared, _ = nvrtc.compile_for(80, text, 256).resources
    assert hardware.resident_blocks(hardware.ARCHITECTURES[80], 256, registers, shared)


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "t_end"),
    [("etdrk4", (2, 64), SINGLE, 0.02), ("strang", (2, 2, 16), DOUBLE, -0.02), ("midpoint", (2, 16), DOUBLE, 0.02)],
)
def test_every_term_and_noise_equals_torch(name, shape, dtype, t_end, device):
    assert_kernels_equal_autograd(name, shape, dtype, t_end, device)


def test_a_network_equals_torch(device):
    assert_kernels_equal_torch(
        layers(torch.nn.Tanh(), torch.nn.GELU()), on(snls.Grid(16)), snls.Strang(), device=device
    )


def test_a_fibre_compiles_and_fits_a_block(nvrtc):
    fibre = snls.optics.Fibre(1550, gamma=1.3, loss=0.2, D=17, slope=0.06, raman=True, self_steepening=True)
    text = snls.kernel_source(fibre.equation(snls.optics.window(256, 5.0)), dtype=SINGLE, backward=True)
    registers, shared, _ = nvrtc.compile_for(80, text, 256).resources
    assert hardware.resident_blocks(hardware.ARCHITECTURES[80], 256, registers, shared)
