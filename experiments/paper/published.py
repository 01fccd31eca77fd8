"""The values printed in Armstrong-Goodall and Bruned, "Low regularity symplectic schemes for stochastic NLS"."""

from math import nan

STEPS = (1e-3, 5e-4, 1e-4, 5e-5, 1e-5, 5e-6)
CONVERGENCE = {
    ("pathwise", "H1", "midpoint"): (4.31e-3, 1.36e-3, 1.67e-4, 8.05e-5, 1.51e-5, 6.85e-6),
    ("pathwise", "H1", "Crank-Nicolson"): (1.81e-1, 1.20e-1, 6.44e-3, 1.87e-3, 1.55e-4, 5.92e-5),
    ("pathwise", "H10", "midpoint"): (7.92e-4, 3.54e-4, 7.47e-5, 3.68e-5, 6.65e-6, 3.09e-6),
    ("pathwise", "H10", "Crank-Nicolson"): (6.74e-4, 2.95e-4, 6.25e-5, 3.10e-5, 5.58e-6, 2.60e-6),
    ("strong", "H1", "midpoint"): (9.47e-4, 3.33e-4, 5.01e-5, 2.44e-5, 4.66e-6, 2.15e-6),
    ("strong", "H1", "Crank-Nicolson"): (1.13e-1, 3.38e-2, 1.57e-3, 4.56e-4, 3.78e-5, 1.44e-5),
    ("strong", "H10", "midpoint"): (2.09e-4, 1.10e-4, 2.01e-5, 9.09e-6, 1.84e-6, 8.81e-7),
    ("strong", "H10", "Crank-Nicolson"): (1.97e-4, 1.06e-4, 1.96e-5, 8.86e-6, 1.76e-6, 8.40e-7),
}

SIZES = (32, 64, 128, 256, 512)
CONSERVATION = {
    ("mass", "midpoint, unpadded"): (1.46e-4, 1.72e-5, 2.30e-6, 4.33e-7, 1.56e-7),
    ("mass", "Crank-Nicolson, iterated"): (1.86e-15, 3.85e-15, 2.15e-15, 1.68e-14, nan),
    ("energy", "midpoint, unpadded"): (4.80e-2, 3.04e-2, 2.29e-2, 1.50e-2, 1.07e-2),
    ("energy", "Crank-Nicolson, iterated"): (6.98e-2, 4.23e-2, 3.07e-2, 2.13e-2, nan),
}

LONG_RUN_MASS = {(4096, 100): 1e-8, (8192, 100): 1e-10}  # by n and end time
