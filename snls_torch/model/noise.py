"""Noises: how independent Brownian motions become a field on the grid."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from .checks import (
    as_real,
    axes_fault,
    batch_shape,
    call_on,
    coefficient,
    finite_number,
    hold,
    host_any,
    is_checking,
    require_finite,
    whole_number,
)
from .fourier import each_axis, interpolated, mirrored, pad, to_grid
from .grid import Grid, arguments, mesh, mode_numbers, on_cpu, require_line, squared_wavenumbers
from .holder import Holder
from .precision import superposed
from .real_fields import real_field
from .spectra import PowerLaw


class Channels(NamedTuple):
    """The complex Brownian motions that a noise reads from a path."""

    size: int
    two_sided: bool = False  # True: modes in FFT order, all complex. False: modes 0, 1, ..., with W_0 real.
    silent: int = 0  # how many of the last have no effect. `field` does not need them, or their amplitudes.
    copies: int = 1  # independent sets of them, one after the other in a record
    axes: tuple[int, ...] = ()  # the shape of a grid of several axes, if they are its modes

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one set, as `Noise.field` gets it."""
        return self.axes or (self.size,)

    @property
    def width(self) -> int:
        """How many a record has."""
        return self.size * self.copies


class Noise(Holder, ABC):
    """A Gaussian field, white in time, scaled by `kappa`."""

    kappa: Any
    additive: ClassVar[bool] = False
    amplitude_axes: ClassVar[int] = 1  # the axes of `amplitude` after the batch axes
    fields: ClassVar[int | None] = None  # how many an equation must have, if that matters
    commutes: ClassVar[bool] = True  # whether the flows of its channels do. If not, the strong order is 1/2.
    calculus = "stratonovich"

    def __init__(self, kappa: Any, calculus: str = "stratonovich") -> None:
        super().__init__()
        hold(self, "kappa", kappa)
        self.calculus = str(calculus).lower().replace("ô", "o").replace("ō", "o")
        if self.calculus not in ("stratonovich", "ito"):
            raise ValueError(f'calculus must be "stratonovich" or "ito", not {calculus!r}.')

    @property
    def is_complex(self) -> bool:
        """Whether W takes complex values."""
        return False

    @property
    def conserves_mass(self) -> bool:
        return not (self.additive or self.is_complex or self.is_ito)

    @property
    def is_ito(self) -> bool:
        """Whether it differs from the Stratonovich noise. One that is additive or complex never does."""
        return self.calculus == "ito" and not (self.additive or self.is_complex)

    @property
    def is_silent(self) -> bool:
        """Whether a plain number turns it off."""
        return isinstance(self.kappa, float) and self.kappa == 0

    @abstractmethod
    def channels(self, grid: Grid) -> Channels:
        """What to draw."""

    def channels_of(self, amplitude: Tensor, grid: Grid) -> Channels:
        """`channels`, for a caller that has the amplitude."""
        return self.channels(grid)

    def for_fields(self, channels: Channels, fields: int) -> Channels:
        """Fields share a multiplicative noise, and each has its own additive one."""
        return channels._replace(copies=fields) if self.additive and fields > 1 else channels

    @abstractmethod
    def amplitude(self, grid: Grid, like: Tensor) -> Tensor:
        """The coefficients with kappa folded in, in the real dtype and on the device of `like`."""

    def axes_on(self, grid: Grid) -> int:
        """`amplitude_axes`, on a grid of any dimension. A noise that takes more than one says so here."""
        require_line(grid, type(self).__name__)
        return self.amplitude_axes

    @abstractmethod
    def field(self, amplitude: Tensor, draws: Tensor, n: Any) -> Tensor:
        """The fields (..., count, *grid.shape) of `draws` (..., count, *channels.shape), for the grid's `n`."""

    @abstractmethod
    def covariance(self, grid: Grid) -> Tensor:
        """kappa^2 E[W(1, x) conj W(1, y)] on the grid: (..., *shape, *shape), float64."""

    def local_variance(self, grid: Grid, like: Tensor) -> Tensor:
        """That of kappa W(1, x) at each point: (..., *shape), with axes of length 1 if it is the same at all."""
        return self.covariance(grid).diagonal(0, -2, -1).to(like.device, like.dtype.to_real())

    def refined(self, grid: Grid, size: Any) -> Self:
        """The same noise for `size` points on the torus of `grid`."""
        return self

    def _scaled(self, coefficients: Tensor, name: str, grid: Grid | None = None) -> Tensor:
        if isinstance(self.kappa, float):
            return coefficients if finite_number(self.kappa, "kappa") == 1 else self.kappa * coefficients
        axes = self.amplitude_axes if grid is None else self.axes_on(grid)
        kappa, batch = coefficient(self.kappa, "kappa", coefficients), coefficients.shape[:-axes]
        batch_shape({"kappa": kappa.shape, name: batch})
        return kappa[(..., *[None] * axes)] * coefficients


class FlowNoise(Noise):
    """A noise that is no field on the grid, but has an exact flow. Half of that acts on either side of a scheme.

    Its `field` gives the increments (..., count, motions) that `flow` takes.
    """

    @abstractmethod
    def flow(self, u: Tensor, increments: Tensor, k: Any) -> Tensor:
        """The states (batch, *shape) after the increments (batch, motions). Negating those inverts it."""

    def axes_on(self, grid: Grid) -> int:
        return self.amplitude_axes

    def covariance(self, grid: Grid) -> Tensor:
        raise ValueError(f"{type(self).__name__} is no field on the grid, so it has no covariance.")


def listed(noise: Any) -> tuple[Any, ...]:
    """An equation's `noise` as a tuple: of none, one or several."""
    return () if noise is None else tuple(noise) if isinstance(noise, list | tuple | nn.ModuleList) else (noise,)


def channels_for(noise: Any, grid: Grid, fields: int) -> list[Channels]:
    return [one.for_fields(one.channels(grid), fields) for one in listed(noise)]


def real_motions(draws: Tensor, count: int) -> Tensor:
    """B_0, B_1, B_2, ... = W_0, sqrt(2) Re W_1, sqrt(2) Im W_1, ..."""
    j = torch.arange(count, device=draws.device)
    parts = torch.cat([draws.real[..., :1], math.sqrt(2) * torch.cat([draws.real, draws.imag], -1)], -1)
    return parts[..., (j > 0) * (1 + (j + 1) // 2 + (1 - j % 2) * draws.shape[-1])]


@functools.lru_cache(maxsize=32)
def _default_phi(grid: Grid) -> np.ndarray:
    modes = np.arange(grid.n // 2 + 1)
    return np.where((modes > 0) & (2 * modes < grid.n), (grid.dk * np.maximum(modes, 1)) ** -2.0, 0.0)


def _modes(axis: Grid) -> np.ndarray:
    return mode_numbers(axis.n)


def _half_space(grid: Grid) -> np.ndarray:
    """Weights that leave one of each pair of modes k and -k: that whose first number other than 0 is positive."""
    weights = np.array(math.sqrt(2))  # W_0 is real, and has all its variance there
    for m in reversed(mesh(grid, _modes)):
        weights = np.where(m == 0, weights, 2.0 * (m > 0))
    return weights


class SpectralNoise(Noise):
    """W = sum_k phi_k W_k(t) e^{ikx} with phi real and even, and E|W_k(t)|^2 = t. The Nyquist modes have no noise.

    Here x is counted from the grid's origin, so that moving the origin changes no value.

    Args:
        phi: a function of |k|; one number for every mode; None for 1/|k|^2 with phi_0 = 0; or values. Those are for
            the modes 0..n//2, shape (..., n//2 + 1), or on several axes for all modes in FFT order, (..., *shape).
        calculus: "ito" reads `kappa u dW` in Itô's sense. For a real W the mass then grows as exp(kappa^2 t sum phi^2).
    """

    phi: Any
    has_nyquist: ClassVar[bool] = False  # which only a complex W can have

    def __init__(self, phi: Any = None, kappa: Any = 1.0, calculus: str = "stratonovich") -> None:
        super().__init__(kappa, calculus)
        hold(self, "phi", phi, functions=True)

    def channels(self, grid: Grid) -> Channels:
        if grid.ndim > 1:
            return Channels(grid.size, two_sided=True, axes=grid.shape)
        return Channels(grid.n, two_sided=True) if self.is_complex else Channels(grid.n // 2 + 1, silent=1 - grid.n % 2)

    def axes_on(self, grid: Grid) -> int:
        return grid.ndim

    def amplitude(self, grid: Grid, like: Tensor) -> Tensor:
        """On several axes, a real W is the real part of a sum over half of the modes."""
        phi = self.by_mode(grid, like)
        return phi if grid.ndim == 1 or self.is_complex else phi * torch.from_numpy(_half_space(grid)).to(phi)

    def by_mode(self, grid: Grid, like: Tensor) -> Tensor:
        """kappa phi, laid out as values for `phi` are."""
        return self._scaled(self._on_line(grid, like) if grid.ndim == 1 else self._on_axes(grid, like), "phi", grid)

    def _on_line(self, grid: Grid, like: Tensor) -> Tensor:
        count, phi = grid.n // 2 + 1, self.phi
        if phi is None:
            default = torch.from_numpy(_default_phi(grid).astype(f"f{like.dtype.to_real().itemsize}"))
            return default if like.is_cpu else default.to(like.device)
        if callable(phi):
            phi = call_on(phi, torch.from_numpy(grid.dk * np.arange(count)), like)
        phi = coefficient(phi, "phi", like)
        if phi.ndim == 0:
            phi = phi.expand(count)
        if phi.shape[-1] != count:
            raise ValueError(f"phi has {phi.shape[-1]} values, but n = {grid.n} needs {count}: the modes 0..n//2.")
        return phi if grid.n % 2 or self.has_nyquist else nn.functional.pad(phi[..., :-1], (0, 1))

    def _on_axes(self, grid: Grid, like: Tensor) -> Tensor:
        phi = PowerLaw() if self.phi is None else self.phi
        if callable(phi):
            phi = call_on(phi, torch.from_numpy(np.sqrt(squared_wavenumbers(grid))), like)
        if (phi := coefficient(phi, "phi", like)).ndim and phi.shape[-grid.ndim :] != grid.shape:
            raise ValueError(f"phi {axes_fault(phi.shape, grid.shape)} A function of |k| suits any grid.")
        if isinstance(self.phi, Tensor) and phi.ndim:  # an optimiser then keeps it even, as its gradient is
            mirror = mirrored(phi, grid.ndim)
            if is_checking() and host_any((phi - mirror).abs() > 1e-6 * phi.abs().max()):
                raise ValueError("phi must be even in k, with its modes in FFT order, as those of grid.k.")
            phi = (phi + mirror) / 2
        for m in mesh(grid, _modes):
            phi = phi * torch.from_numpy((2 * m != -m.size) | self.has_nyquist).to(phi)
        return phi

    def field(self, amplitude: Tensor, draws: Tensor, n: Any) -> Tensor:
        if isinstance(n, tuple):
            field = to_grid(amplitude.unsqueeze(-1 - len(n)) * draws, len(n))
            return field if self.is_complex else field.real
        if self.is_complex:
            amplitude = torch.cat([amplitude[..., : (n + 1) // 2], amplitude[..., 1:].flip(-1)], -1)
            return torch.fft.ifft(amplitude.unsqueeze(-2) * draws, norm="forward")
        return real_field(amplitude.unsqueeze(-2) * draws, (n,), norm="forward")

    def power(self, grid: Grid, like: Tensor) -> Tensor:
        """(kappa phi)^2 at every mode, in FFT order."""
        phi = self.by_mode(grid, like)
        return (phi if grid.ndim > 1 else phi[..., abs(mode_numbers(grid.n)).tolist()]) ** 2

    def covariance(self, grid: Grid) -> Tensor:
        by_lag = to_grid(self.power(grid, torch.empty(0, dtype=torch.float64)), grid.ndim).real
        x, y = (np.ix_(*map(range, grid.shape * 2))[first:][: grid.ndim] for first in (0, grid.ndim))
        lags: Any = [torch.from_numpy((i - j) % n) for i, j, n in zip(x, y, grid.shape, strict=True)]
        return by_lag[..., *lags]

    def variance(self, grid: Grid, like: Tensor, derivative: int = 0) -> Tensor:
        """That of kappa W(1, x), or of its gradient: kappa^2 sum |k|^(2 derivative) phi_k^2 over all modes."""
        power = self.power(grid, like)
        return (torch.from_numpy(squared_wavenumbers(grid) ** derivative).to(power) * power).sum(grid.dims)

    def local_variance(self, grid: Grid, like: Tensor) -> Tensor:
        return self.variance(grid, like.new_empty(0, dtype=like.dtype.to_real()))[(..., *[None] * grid.ndim)]

    def refined(self, grid: Grid, size: Any) -> Self:
        if not isinstance(self.phi, Tensor) or self.phi.ndim == 0:
            return self
        if grid.ndim > 1:
            return self.replaced("phi", pad(self._on_axes(grid, self.phi), size))
        return self.replaced("phi", nn.functional.pad(self.phi, (0, size // 2 - grid.n // 2)))


class RealNoise(SpectralNoise):
    """`kappa u o dW` with W real: W_{-k} = conj W_k. It conserves mass. See `SpectralNoise` for `phi`."""


class ComplexNoise(SpectralNoise):
    """`kappa u o dW` with every W_k independent and complex. The mean mass grows like exp(kappa^2 t sum phi^2)."""

    @property
    def is_complex(self) -> bool:
        return True


class AdditiveNoise(SpectralNoise):
    """`kappa dW` on the right-hand side. The mean mass grows by kappa^2 volume t sum phi^2.

    W is that of `RealNoise`, or with `complex=True` that of `ComplexNoise`.
    """

    additive = True

    def __init__(
        self, phi: Any = None, kappa: Any = 1.0, *, complex: bool = False, calculus: str = "stratonovich"
    ) -> None:
        super().__init__(phi, kappa, calculus)
        self.complex = bool(complex)

    @property
    def is_complex(self) -> bool:
        return self.complex


class BasisNoise(Noise):
    """`kappa u o dW` with W = sum_j e_j(x) B_j(t): real noise of any covariance sum_j e_j(x) e_j(y).

    The real motions are B_0, B_1, B_2, ... = W_0, sqrt(2) Re W_1, sqrt(2) Im W_1, ... of the path.

    Args:
        basis: the values of the e_j on the grid, (..., rank, *shape), or a function of the points that returns them.
        calculus: "ito" reads the product in Itô's sense.
    """

    basis: Any
    amplitude_axes = 2

    def __init__(self, basis: Any, kappa: Any = 1.0, calculus: str = "stratonovich") -> None:
        super().__init__(kappa, calculus)
        hold(self, "basis", basis, functions=basis is not None)

    @classmethod
    def from_kernel(
        cls, kernel: Any, grid: Grid, kappa: Any = 1.0, rank: int | None = None, calculus: str = "stratonovich"
    ) -> "BasisNoise":
        """The Karhunen-Loeve basis of a covariance: a function `c(x, y)` that broadcasts, or an (n, n) matrix.

        `rank` keeps only the leading terms; by default every term above round-off is kept.
        """
        x, n = require_line(grid, "BasisNoise.from_kernel").x, grid.n
        matrix = as_real(kernel(x[:, None], x[None, :]) if callable(kernel) else kernel, "the covariance")
        if matrix.shape != (n, n):
            raise ValueError(f"The covariance has shape {tuple(matrix.shape)}, but the grid needs ({n}, {n}).")
        require_finite(matrix, "The covariance")
        round_off = n * torch.finfo(matrix.dtype).eps * float(matrix.detach().abs().max())
        if (matrix - matrix.T).abs().max() > 8 * round_off:
            raise ValueError("The covariance is not symmetric: c(x, y) must equal c(y, x).")
        values, vectors = torch.linalg.eigh(matrix.double())
        if values[0] < -8 * round_off:
            raise ValueError(
                f"The covariance is not positive semi-definite: its eigenvalues run from {values[0].item():.3g} to "
                f"{values[-1].item():.3g}. On a torus, build it from the periodic distance L/pi sin(pi (x - y)/L)."
            )
        kept = int((values > round_off).sum())
        kept = max(1, kept if rank is None else min(kept, whole_number(rank, "rank", least=1)))
        return cls((vectors[:, -kept:] * values[-kept:].clamp(min=0).sqrt()).flip(1).T, kappa, calculus)

    def _values(self, grid: Grid, like: Tensor) -> Tensor:
        basis = call_on(self.basis, arguments(grid), like) if callable(self.basis) else self.basis
        basis = coefficient(basis, "basis", like)
        if basis.ndim <= grid.ndim or basis.shape[-grid.ndim :] != grid.shape or basis.shape[-1 - grid.ndim] == 0:
            raise ValueError(f"basis has shape {tuple(basis.shape)}, but must be (..., rank, n) with n = {grid.n}.")
        return basis

    def axes_on(self, grid: Grid) -> int:
        return 1 + grid.ndim

    def channels(self, grid: Grid) -> Channels:
        return self.channels_of(self._values(grid, on_cpu(grid)) if callable(self.basis) else self.basis, grid)

    def channels_of(self, amplitude: Tensor, grid: Grid) -> Channels:
        return Channels(amplitude.shape[-1 - grid.ndim] // 2 + 1)

    def amplitude(self, grid: Grid, like: Tensor) -> Tensor:
        return self._scaled(self._values(grid, like), "basis", grid)

    def field(self, amplitude: Tensor, draws: Tensor, n: Any) -> Tensor:
        ndim = len(each_axis(n))
        return superposed(real_motions(draws, amplitude.shape[-1 - ndim]), amplitude, ndim)

    def covariance(self, grid: Grid) -> Tensor:
        basis = self.amplitude(grid, torch.empty(0, dtype=torch.float64)).flatten(-grid.ndim)
        return (basis.mT @ basis).reshape(*basis.shape[:-2], *grid.shape, *grid.shape)

    def local_variance(self, grid: Grid, like: Tensor) -> Tensor:
        return self.amplitude(grid, like).square().sum(-1 - grid.ndim)

    def refined(self, grid: Grid, size: Any) -> Self:
        return self if callable(self.basis) else self.replaced("basis", interpolated(self.basis, size))
