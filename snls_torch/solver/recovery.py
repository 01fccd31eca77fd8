"""The noise between two consecutive states of the midpoint rule."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..equations.base import Part
from ..equations.maps.resonance import ResonanceMaps
from ..equations.maps.spectral import apply_multiplier
from ..equations.snls import SNLS, require_cubic
from ..model.checks import as_state, batch_shape, host_any, positive_number, require_finite
from ..model.fourier import abs2, to_grid, to_modes
from ..model.noise import listed


def recover_noise(u: Any, u_next: Any, equation: SNLS, dt: float, t: float = 0.0) -> Tensor:
    """The field w = kappa (W(t + dt) - W(t)) with which one `ResonanceMidpoint` step takes `u` to `u_next`.

    Inside the potential's half kicks, it is w = (2 (u - U) + G(U)) / (iU) with U = (u + conj(E) u_next)/2. The result
    is complex if the equation's noise is `ComplexNoise`; for `AdditiveNoise` it is the added field.

    Raises:
        ValueError: where U vanishes, because multiplicative noise leaves no trace there.
    """
    require_cubic(equation, "recover_noise", plain=True)
    grid, noise, dt = equation.grid, next(iter(listed(equation.noise)), None), positive_number(dt, "dt")
    u, u_next = as_state(u, grid.n), as_state(u_next, grid.n, "u_next")
    require_finite(u, "u")
    require_finite(u_next, "u_next")
    c, terms = equation.against_states(equation.coefficients(u)), equation.snapshot(u)
    batch_shape({"u": u.shape[:-1], "u_next": u_next.shape[:-1], "lam": c.lam.shape[:-1]})

    def half_kicked(u: Tensor, time: float) -> Tensor:
        w = None if equation.potential is None else time * equation.potential_values(u, t + dt / 2)
        part = Part(time, c.lam, w, None, c, None, None)  # type: ignore[arg-type]
        return functools.reduce(lambda u, move: move(u), terms.split_off(part, ()), u)

    u, u_next = half_kicked(u, dt / 2), half_kicked(u_next, -dt / 2)
    maps = ResonanceMaps(grid, dt, u)
    stage = (u + apply_multiplier(maps.flow.conj(), u_next)) / 2
    forcing = -2j * (u - stage) - dt * c.lam * to_grid(maps.midpoint(to_modes(stage)))
    if noise is None or not noise.additive:
        power = abs2(stage)
        vanishing = power <= (100 * torch.finfo(power.dtype).eps) ** 2 * power.amax(-1, keepdim=True)
        if host_any(vanishing):
            where = tuple(vanishing.nonzero()[0].tolist())
            raise ValueError(f"The state vanishes at index {where}, so the noise there cannot be recovered.")
        forcing = forcing / stage
    return forcing if noise is not None and noise.is_complex else forcing.real
