"""The parameters that the paper leaves unstated. They are the same in every experiment."""

from torch import Tensor

import snls_torch as snls

from ..common import SCHEMES

LAM, KAPPA = 1.0, 0.3
THETA = {"H1": 1.0, "H10": 10.0}
VARIANTS = {
    "midpoint": SCHEMES["midpoint"],
    "midpoint, unpadded": snls.ResonanceMidpoint(padding=False),
    "Crank-Nicolson": SCHEMES["Crank-Nicolson"],
    "Crank-Nicolson, iterated": snls.CrankNicolson(invert_laplacian=False, max_iterations=500),
}


def problem(n: int, data: str, samples: int | None, noise: snls.Noise | None = None) -> tuple[snls.SNLS, Tensor]:
    grid = snls.Grid(n)
    return snls.SNLS(grid, LAM, noise or snls.RealNoise(kappa=KAPPA)), snls.initial.rough(grid, THETA[data], samples)
