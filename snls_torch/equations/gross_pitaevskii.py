"""The Gross-Pitaevskii equation, with damping, thermal noise and a projector."""

import math
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.checks import extremes, positive_number, root_of
from ..model.fourier import abs2, squared, to_grid, to_modes
from ..model.grid import Grid, on_cpu
from ..model.messages import ResolutionWarning, warn
from ..model.noise import AdditiveNoise
from ..model.solitons import bright_soliton
from .base import Move, Part
from .coefficients import Coefficients
from .maps.spectral import added, apply_multiplier, exp_and_mean, kick, log_slope, wave_vector
from .schrodinger import Schrodinger
from .terms.base import is_zero


def _within(k_squared: Tensor, cutoff: float) -> Tensor:
    """A mode that lies on the cutoff is kept, however it is rounded."""
    return (k_squared <= cutoff**2 * (1 + 8 * torch.finfo(k_squared.dtype).eps)).to(k_squared.dtype)


class ThermalNoise(AdditiveNoise):
    """Each orthonormal mode within the cutoff gets E|dW|^2 = 2 gamma T dt."""

    has_nyquist = True

    def __init__(self, gamma: Any, temperature: Any, cutoff: float | None) -> None:
        super().__init__(complex=True)
        self.bath, self.cutoff = {"gamma": gamma, "temperature": temperature}, cutoff

    def by_mode(self, grid: Grid, like: Tensor) -> Tensor:
        k_squared = squared(wave_vector(grid, like.new_empty(0, dtype=torch.float64)))
        kept = _within(k_squared, self.cutoff or math.inf).to(like.dtype.to_real())
        size = math.prod((root_of(x, name, like) for name, x in self.bath.items()), start=math.sqrt(2 / grid.volume))
        return torch.as_tensor(size)[(..., *[None] * grid.ndim)] * (kept if grid.ndim > 1 else kept[: grid.n // 2 + 1])


class GrossPitaevskii(Schrodinger):
    """du = P[-(i + gamma) (L - mu) u dt + dW], with L = -laplacian/2 + V + g |u|^2, in one to three dimensions.

    The units are those in which hbar, the atomic mass and Boltzmann's constant are 1. The energy is
    int |grad u|^2 / 2 + V |u|^2 + g/2 |u|^4, and the mass is the number of atoms.

    Args:
        g, mu, gamma, temperature: numbers, tensors with batch axes or parameters. With `gamma > 0` the field relaxes
            to the chemical potential `mu`, and each orthonormal mode gets E|dW|^2 = 2 gamma temperature dt.
        potential: as for `SNLS`.
        cutoff: P keeps the modes with |k| <= cutoff, and the first step drops any others. The cubic term is free of
            aliasing up to half the largest wavenumber of each axis. The default keeps every mode.
    """

    g: Any
    mu: Any
    gamma: Any
    temperature: Any
    linear = ("gamma",)
    noises = (ThermalNoise,)
    offers = ("rate",)
    kept_without_noise = ("mass", "energy")
    potential_weight = 1.0
    any_dimension = separable = makes_its_noise = True

    def __init__(
        self,
        grid: Grid,
        g: Any,
        potential: Any = None,
        mu: Any = 0.0,
        gamma: Any = 0.0,
        temperature: Any = 0.0,
        cutoff: float | None = None,
    ) -> None:
        super().__init__(grid, None, potential, g=g, mu=mu, gamma=gamma, temperature=temperature)
        self.cutoff = None if cutoff is None else positive_number(cutoff, "cutoff")
        for name in ("gamma", "temperature"):
            if (least := extremes(getattr(self, name), name)[0]) < 0:
                raise ValueError(f"{name} must not be negative, but is {least:g}.")
        if is_zero(self.gamma) and not is_zero(self.temperature):
            warn("With gamma = 0 nothing couples the field to the bath, so the temperature has no effect.")
        if self.cutoff is not None and self.cutoff > (reach := min(math.pi / axis.dx for axis in grid.axes)):
            sizes = tuple(2 ** math.ceil(math.log2(2 * self.cutoff * axis.length / math.pi)) for axis in grid.axes)
            warn(
                f"The cutoff {self.cutoff:g} lies beyond the grid, which ends at k = {reach:.4g}, so some of its modes "
                f"are missing. A grid of shape {sizes} holds them without aliasing.",
                ResolutionWarning,
            )

    @property
    def noise(self) -> ThermalNoise | None:
        """It follows from `gamma`, `temperature` and `cutoff`."""
        is_cold = is_zero(self.gamma) or is_zero(self.temperature)
        return None if is_cold else ThermalNoise(self.gamma, self.temperature, self.cutoff)

    @noise.setter
    def noise(self, value: None) -> None:
        """`check_noise` refuses any other."""

    def check_noise(self) -> None:
        if "noise" in self._modules:
            raise ValueError("The noise of GrossPitaevskii follows from its gamma and temperature. Set those instead.")

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return is_zero(self.gamma) and self.cutoff is None

    @property
    def has_exact_kicks(self) -> bool:  # type: ignore[override]
        return self.cutoff is None

    @property
    def structure(self) -> Hashable:
        return super().structure, self.cutoff

    @property
    def has_symbols(self) -> bool:
        return self.fixed is None

    # The dynamics.

    def kinetic(self, k: Any, c: Coefficients) -> Tensor:
        return squared(k) / 2

    def interaction(self, density: Tensor, c: Coefficients) -> Tensor:
        return c.g * density

    def spread(self, c: Coefficients) -> float:
        return 0.5

    def may_attract(self) -> bool:
        return not isinstance(self.g, float) or self.g < 0

    def kept(self, k: Any) -> Tensor | None:
        return None if self.cutoff is None else _within(squared(k), self.cutoff)

    def _damped(self, x: Tensor, c: Coefficients) -> Tensor:
        """(1 - i gamma) x."""
        return x if self.fixed == {"gamma": 0} else (1 - 1j * c.gamma) * x

    def frequencies(self, k: Any, c: Coefficients) -> Tensor:
        return self._damped(self.kinetic(k, c), c)

    def _phases(self, u: Tensor, part: Part) -> tuple[Tensor, Tensor]:
        """(V - mu) t, and g |u|^2 t."""
        return added(-part.t * part.c.mu, part.w), part.t * self.interaction(abs2(u), part.c)

    def _turned(self, u: Tensor, part: Part) -> Tensor:
        """The exact flow of all that acts at a point. With damping, the density follows the logistic law."""
        outer, own = self._phases(u, part)
        if self.fixed == {"gamma": 0}:
            return kick(u, outer + own, None)
        growth, mean_growth = exp_and_mean(-2 * part.c.gamma * outer)
        crowding = 2 * part.c.gamma * (own := own * mean_growth)
        return kick(u, outer + own * log_slope(crowding), None) * (growth / (1 + crowding)).sqrt()

    def local_flow(self, u: Tensor, part: Part) -> Tensor:
        """A kick and then P would have order 1, and leak mass. So the modes beyond the cutoff change sign halfway.

        The second half then takes back what the first has put there, and all that P has to drop is of order dt^2.
        """
        if (kept := self.kept(part.k)) is None:
            return self._turned(u, part)
        half = part._replace(t=part.t / 2, w=part.w / 2)
        return self._turned(apply_multiplier(2 * kept - 1, self._turned(u, half), self.grid.ndim), half)

    def rate(self, v: Tensor, part: Part) -> Tensor:
        u, kept = to_grid(v, ndim := self.grid.ndim), self.kept(part.k)
        modes = to_modes(-1j * self._damped(added(*self._phases(u, part)), part.c) * u, ndim)
        return modes if kept is None else kept * modes

    def split_off(self, part: Part, inside: Collection[str]) -> list[Move]:
        moves, kept = super().split_off(part, inside), self.kept(part.k)
        return moves if kept is None else [*moves, lambda u: apply_multiplier(kept, u, self.grid.ndim)]

    def review(self, u0: Tensor) -> None:
        if (kept := self.kept(wave_vector(self.grid, u0))) is not None:
            power = abs2(to_modes(u0.detach(), self.grid.ndim))
            if (share := float(((1 - kept) * power).sum() / power.sum())) > 1e-6:
                warn(
                    f"u0 has {share:.2g} of its mass beyond the cutoff {self.cutoff:g}, which the first step drops.",
                    ResolutionWarning,
                )

    # What is measured.

    def hamiltonian(self, u: Tensor, c: Coefficients) -> Tensor:
        kinetic = self.grid.size * self.kinetic(wave_vector(self.grid, u), c) * abs2(to_modes(u, self.grid.ndim))
        return self.integral(kinetic + self.interaction(abs2(u), c) / 2 * abs2(u))

    @property
    def conserved(self) -> set[str]:
        return set() if not is_zero(self.gamma) else {"mass"} if self.time_dependent else {"mass", "energy"}

    def modes_in_use(self) -> Any:
        kept = self.kept(wave_vector(self.grid, on_cpu(self.grid)))
        return 1.0 if kept is None else kept.numpy()

    def soliton_at(self, y: np.ndarray, a: float, velocity: float) -> np.ndarray:
        return bright_soliton(y, a, self.g, velocity, 0.5)

    def extra_repr(self) -> str:
        return super().extra_repr() + ("" if self.cutoff is None else f", cutoff={self.cutoff:g}")
