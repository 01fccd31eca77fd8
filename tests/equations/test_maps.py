import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import snls_torch as snls
from snls_torch.equations.maps.general import DriftMap, Integral
from snls_torch.equations.maps.resonance import ResonanceMaps
from snls_torch.equations.maps.rotation import RotationRate, coupling
from tests.direct_sums import GAUSS, Sums
from tests.support import gap

STEPS = [1e-8, 1e-5, 1e-3, 1e-2, 0.1]


def modes(grid):
    return torch.fft.fft(snls.initial.rough(grid, 0.5), norm="forward")


@given(st.integers(4, 21), st.floats(-8, -1), st.floats(5, 40))
def test_first_order_maps_equal_their_sums(n, exponent, length):
    grid, dt = snls.Grid(n, length), 10**exponent
    v, sums = modes(grid), Sums(grid, dt)
    maps = ResonanceMaps(grid, dt, v)
    assert gap(maps.midpoint(v), sums.cubic(sums.resonance_weight(), v.numpy())) < 1e-12
    assert gap(maps.averaged(v), sums.cubic(sums.averaged_weight(), v.numpy())) < 1e-12


@pytest.mark.parametrize("dt", STEPS)
@pytest.mark.parametrize(
    ("nodes", "p", "c"),
    [((0.0,), 0, 1.0), ((0.4,), 0, 0.3), ((0.0,), 1, 1.0), (tuple(GAUSS), 1, 1.0), ((0.0, 0.5, 1.0), 2, 0.7)],
)
@pytest.mark.parametrize("n", [15, 24])
def test_general_maps_equal_their_sums(n, nodes, p, c, dt):
    grid = snls.Grid(n)
    v, sums = modes(grid), Sums(grid, dt)
    drift = DriftMap(grid, dt, v, nodes, Integral((0.0,) * p + (1.0,), c))
    expected = sums.cubic(sums.resonance_weight(nodes, lambda s: s**p, c), v.numpy())
    assert gap(drift(v), expected) < (1e-12 if len(nodes) + p == 1 else 1e-10)


@pytest.mark.parametrize("dt", STEPS)
@pytest.mark.parametrize("n", [5, 64, 1001, 65536])
def test_rotation_equals_rows_of_the_dense_matrix(n, dt):
    grid = snls.Grid(n)
    v, k, rows = modes(grid), grid.k.numpy(), np.unique(np.geomspace(1, n, 40).astype(int) - 1)
    power = v.abs().numpy() ** 2
    d = 1 - np.sinc(dt * np.outer(k[rows], k) / np.pi) ** 2
    expected = 2 * d @ power - d[range(len(rows)), rows] * power[rows]
    assert abs(RotationRate(grid, dt, v)(v.abs() ** 2).numpy()[rows] - expected).max() < 1e-12
    assert sum(table.size for table in coupling(grid, dt)) < 100 * n
