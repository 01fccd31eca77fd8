"""Fibres and pulses in the units of a data sheet: nm, ps, W, dB and km.

The field A is in sqrt(W) and has the sign conventions of Agrawal's *Nonlinear Fiber Optics*: it multiplies
exp(-i omega_0 T). The solver's x is the retarded time T, its t is the distance, and mode k has the optical frequency
omega_0 - k. OptiCommPy's field is the same, and Sionna's is its conjugate.
"""

from .fibre import Fibre
from .link import Span, propagate
from .measures import coherence, spectrum, wavelengths
from .pulses import gaussian, sech, window
from .quanta import with_shot_noise

__all__ = [
    "Fibre",
    "Span",
    "coherence",
    "gaussian",
    "propagate",
    "sech",
    "spectrum",
    "wavelengths",
    "window",
    "with_shot_noise",
]
