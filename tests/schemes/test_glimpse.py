"""Reference solutions of GLIMPSE (github.com/GeorgAUT/GLIMPSE), which are not distributed with this project.

SNLS_GLIMPSE names an .npz of their grid values at n = 256: rough_initial, rough_final, smooth_initial, smooth_final.
"""

import os

import numpy as np
import pytest

import snls_torch as snls
from tests.support import SCHEMES


@pytest.mark.skipif("SNLS_GLIMPSE" not in os.environ, reason="SNLS_GLIMPSE is not set")
@pytest.mark.parametrize("name", ["midpoint", "averaged"])
@pytest.mark.parametrize(("data", "distance"), [("rough", 3e-5), ("smooth", 5e-7)])
def test_the_references_are_reached(name, data, distance):
    with np.load(os.environ["SNLS_GLIMPSE"]) as file:
        initial, expected = file[f"{data}_initial"], file[f"{data}_final"]
    final = snls.solve(snls.SNLS(snls.Grid(256)), initial, 1.0, 1 / 4000, SCHEMES[name]).final.numpy()
    assert np.linalg.norm(final - expected) < distance * np.linalg.norm(expected)
