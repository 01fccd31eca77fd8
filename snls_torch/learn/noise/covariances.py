"""Learnable covariances, as in `RealNoise(FreeSpectrum(grid))` and `BasisNoise(LowRankBasis(grid, 3))`."""

import torch
from torch import Tensor, nn

from ...model.checks import whole_number
from ...model.grid import Grid, require_line
from ...model.shells import least_wavenumber, nearest, shell_radii


def _log(phi: Tensor) -> Tensor:
    return phi.clamp(min=1e-7 * float(phi.max()) + 1e-30).log()


class FreeSpectrum(nn.Module):
    """One positive value for each mode, or on several axes for each shell of |k|."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = grid
        self.log_phi = nn.Parameter(torch.full(shell_radii(grid).shape, -2.0, dtype=torch.float64))

    def forward(self, k: Tensor) -> Tensor:
        if k.ndim == 1:
            return self.log_phi.exp()
        shells = nearest(shell_radii(self.grid), k.numpy(force=True) / least_wavenumber(self.grid))
        return self.log_phi.exp()[torch.from_numpy(shells).to(k.device)]

    @torch.no_grad()
    def match(self, phi: Tensor) -> None:
        """Set the parameters to give this spectrum, on the modes 0..n//2 or the shells."""
        self.log_phi.copy_(_log(phi))


class PowerLawSpectrum(nn.Module):
    """phi = amplitude m^-exponent for the mode numbers m >= 1, and a value of its own for the mean."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = grid
        self.log_mean, self.log_amplitude, self.exponent = (
            nn.Parameter(torch.tensor(value, dtype=torch.float64)) for value in (-2.0, -1.0, 1.0)
        )

    def forward(self, k: Tensor) -> Tensor:
        tail = self.log_amplitude - self.exponent * (k / least_wavenumber(self.grid)).clamp(min=0.5).log()
        return torch.where(k == 0, self.log_mean, tail).exp()

    @torch.no_grad()
    def match(self, phi: Tensor) -> None:
        """Set the parameters by least squares in the logarithm, weighting the modes by their size."""
        radii, weight = torch.from_numpy(shell_radii(self.grid)[1:]), phi[1:, None] + 1e-30
        design = torch.stack([radii**0, -radii.log()], 1)
        fitted = torch.linalg.lstsq(weight * design, weight * _log(phi)[1:, None]).solution[:, 0]
        for parameter, value in zip(
            (self.log_mean, self.log_amplitude, self.exponent), (_log(phi)[0], *fitted), strict=True
        ):
            parameter.copy_(value)


class LowRankBasis(nn.Module):
    """`rank` free real functions on the grid, for noise that is not stationary in space."""

    scale: Tensor

    def __init__(self, grid: Grid, rank: int) -> None:
        super().__init__()
        if whole_number(rank, "rank", least=1) > require_line(grid, "The low-rank model").n:
            raise ValueError(f"rank must be at most n = {grid.n}, not {rank}.")
        index = torch.arange(rank)[:, None]
        self.functions = nn.Parameter(torch.cos((index + 1) // 2 * grid.dk * grid.x + index % 2 * torch.pi / 2))
        self.register_buffer("scale", torch.tensor(0.1, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * self.functions

    @torch.no_grad()
    def match(self, covariance: Tensor) -> None:
        """Set the functions to the leading terms of this covariance, (n, n)."""
        values, vectors = (part[..., -len(self.functions) :].flip(-1) for part in torch.linalg.eigh(covariance))
        basis = (vectors * values.clamp(min=1e-6 * float(values[0]) + 1e-30).sqrt()).T
        self.scale.copy_(basis.square().mean().sqrt())
        self.functions.copy_(basis / self.scale)
