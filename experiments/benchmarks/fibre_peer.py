"""The package gnlse, on a fibre of ours."""

import contextlib
import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import snls_torch as snls


class SampledRaman(snls.terms.Raman):
    """The response as gnlse has it: sampled between the points, and so applied half a point early."""

    def value(self, x: Tensor, c: Any) -> Tensor:
        n, dx = x.shape[-1], 2 * math.pi / (x.shape[-1] * float(x[..., 1]))
        late = (torch.arange(n // 2, dtype=x.dtype) + 0.5) * dx
        samples = (c.tau1 / c.tau2**2 + 1 / c.tau1) * torch.exp(-late / c.tau2) * torch.sin(late / c.tau1)
        return 1 - c.fraction + c.fraction * dx * torch.fft.fft(samples, n)


def gnlse(
    fibre: snls.optics.Fibre,
    grid: snls.Grid,
    pulse: Tensor,
    length: float,
    rtol: float,
    exact_response: bool = True,
    method: str = "RK45",
) -> Callable[[], np.ndarray]:
    """For a lossless fibre in metres, with betas, silica's Raman response and self-steepening.

    Its absolute tolerance is a tenth of the relative one, as in its defaults. The `exact_response` is the one whose
    modes are those of the formula. Left to itself, it has that of `SampledRaman`.
    """
    vars(np).setdefault("math", math)  # which it expects, and NumPy 2 has dropped
    import gnlse as peer

    def response(_: Any) -> tuple[float, np.ndarray]:
        ring, fade, k = 1 / 0.0122, 1 / 0.032, grid.k.numpy()
        modes = (ring**2 + fade**2) / ((fade + 1j * k) ** 2 + ring**2)
        return 0.18, np.fft.fftshift(np.fft.ifft(modes).real) / grid.dx

    setup = peer.GNLSESetup()
    vars(setup).update(resolution=grid.n, time_window=grid.length - grid.dx, wavelength=fibre.wavelength, z_saves=2)
    vars(setup).update(fiber_length=length, nonlinearity=fibre.gamma, pulse_model=pulse.numpy(), self_steepening=True)
    vars(setup).update(rtol=rtol, atol=rtol / 10, method=method)
    setup.raman_model = response if exact_response else peer.raman_blowwood
    setup.dispersion_model = peer.DispersionFiberFromTaylor(0, np.array(fibre.betas))

    def run() -> np.ndarray:
        with contextlib.redirect_stderr(io.StringIO()):  # its progress bar
            return peer.GNLSE(setup).run().At[-1]

    return run
