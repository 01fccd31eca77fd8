"""The Cramer-Rao bound on a spectrum, for the law of a transition to first order in the noise. That law is Gaussian."""

import torch
from torch import Tensor

import snls_torch as snls


def cramer_rao(equation: snls.SNLS, states: Tensor, gap: float, transitions: int, steps: int = 64) -> Tensor:
    """The least relative standard error of each phi_k below the Nyquist mode, from transitions from such states."""
    n, is_complex, dt = equation.grid.n, equation.noise.is_complex, gap / steps
    channels = torch.arange(n if is_complex else n // 2 + 1)
    members = (torch.minimum(channels, n - channels) == torch.arange(n // 2)[:, None]).double()
    spreads = torch.full((len(channels), 2), (dt / 2) ** 0.5, dtype=torch.float64)
    spreads[0] = spreads[0] if is_complex else torch.tensor([dt**0.5, 0], dtype=torch.float64)
    information = torch.zeros(n // 2, n // 2, dtype=torch.float64)
    for u in states:
        normals = torch.zeros(2 * n, steps, *spreads.shape, dtype=torch.float64, requires_grad=True)
        path = snls.RecordedPath(torch.view_as_complex(normals * spreads), dt)
        final = snls.solve(equation, u, gap, dt, snls.Strang(), path, watch=False).final
        (response,) = torch.autograd.grad(torch.view_as_real(final).flatten(1).trace(), normals)
        parts = torch.einsum("lc,cij->lij", members, torch.einsum("itcp,jtcp->cij", response, response))
        values, vectors = torch.linalg.eigh(parts.sum(0))
        kept = values > 1e-12 * values[-1]  # real noise cannot change the mass
        whitening = vectors[:, kept] * values[kept].rsqrt()
        shares = (whitening.T @ parts @ whitening).flatten(1)
        information += 2 * shares @ shares.T  # of log phi
    return (torch.linalg.inv(information).diagonal() * len(states) / transitions).sqrt()
