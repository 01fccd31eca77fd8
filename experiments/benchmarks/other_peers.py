"""Other libraries on the Manakov system and KdV. Each function prepares a run of so many steps, and returns it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import snls_torch as snls

Run = Callable[[], Any]
MANAKOV = 9 / 8  # both fibre libraries multiply their gamma by 8/9


def sionna(equation: snls.CoupledSNLS, u0: Tensor, t_end: float, steps: int, precision: str) -> Run:
    from sionna.phy.channel.optical import SSFM

    fibre = SSFM(
        beta_2=2.0,
        gamma=MANAKOV * equation.lam,
        length=t_end,
        n_ssfm=steps,
        sample_duration=equation.grid.dx,
        with_attenuation=False,
        with_manakov=True,
        precision=precision,
        device="cpu",
    )
    return torch.inference_mode()(lambda: fibre(u0))


def opticommpy(equation: snls.CoupledSNLS, u0: Tensor, t_end: float, steps: int, tol: float) -> Run:
    from optic.models.channels import manakovSSF
    from optic.utils import parameters

    settings, light, carrier = parameters(), 299792.458, 193.1e12  # km/s and Hz
    vars(settings).update(Ltotal=t_end, Lspan=t_end, hz=t_end / steps, nlprMethod=False, tol=tol, maxIter=20)
    vars(settings).update(alpha=0, amp=None, prgsBar=False, saveSpanN=[], Fc=carrier, Fs=1 / equation.grid.dx)
    vars(settings).update(D=4 * math.pi * carrier**2 / light, gamma=-MANAKOV * equation.lam)  # beta_2 = -2
    columns = u0.flatten(0, 1).T.numpy()
    return lambda: manakovSSF(columns, settings).T.reshape(u0.shape)


def _complex_weights(z: np.ndarray, order: int) -> list[np.ndarray]:
    """Those of Cox and Matthews (2002) over dt, by the contour mean of Kassam and Trefethen (2005)."""
    z = z[..., None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    e, half = np.exp(z), np.expm1(z / 2) / z
    cubic = -4 - z + e * (4 - 3 * z + z**2), 2 + z + e * (z - 2), -4 - 3 * z - z**2 + e * (4 - z)
    weights = [(e - 1) / z, (e - 1 - z) / z**2] if order == 2 else [half] * 3 + [x / z**3 for x in cubic]
    return [weight.mean(-1) for weight in weights]


def exponax(equation: snls.KdV, u0: Tensor, t_end: float, steps: int, order: int, mended: bool) -> Run:
    """On 3n/2 points its dealiasing leaves just our modes. The loop stays in the modes, and is compiled before it runs.

    Exponax 0.2 keeps only the real parts of its weights, which leaves order 1 on a dispersive equation. A `mended`
    stepper is given the complex ones.
    """
    import equinox
    import exponax
    import jax

    jax.config.update("jax_enable_x64", True)
    grid, dt, fft = equation.grid, t_end / steps, jax.numpy.fft
    options = {"hyper_diffusivity": 0.0, "order": order, "conservative": True, "single_channel": True}
    size = 3 * grid.n // 2
    stepper = exponax.stepper.KortewegDeVries(1, grid.length, size, dt, convection_scale=equation.lam, **options)
    if mended:
        weights = [dt * x for x in _complex_weights(1j * dt * (grid.dk * np.arange(size // 2 + 1)[None]) ** 3, order)]
        names = [f"_coef_{index + 1}" for index in range(len(weights))]
        stepper = equinox.tree_at(lambda s: [getattr(s._integrator, name) for name in names], stepper, weights)

    def run(u: Any) -> Any:
        v = jax.numpy.pad(fft.rfft(u, norm="forward"), (0, (size - grid.n) // 2))[None] * size
        v = jax.lax.fori_loop(0, steps, lambda _, v: stepper.step_fourier(v), v)
        return fft.irfft(v[0, : grid.n // 2 + 1] / size, grid.n, norm="forward")

    start = jax.numpy.asarray(u0.numpy())
    compiled = jax.jit(jax.vmap(run)).lower(start).compile()
    return lambda: np.array(compiled(start))
