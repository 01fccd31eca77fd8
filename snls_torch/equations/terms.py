"""Further terms of an equation. The solver splits them off symmetrically, so every scheme takes them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..model.checks import finite_number
from ..model.fourier import abs2
from .maps.spectral import kick


def local_flow(u: Tensor, potential: Callable[[Tensor], Tensor], dt: float, share: float) -> Tensor:
    """The exact flow of i u' = f(|u|^2) u over a share of a step. It keeps |u|, and is symplectic."""
    return kick(u, share * (dt * potential(abs2(u))), None)


class LocalPotential(ABC):
    """Adds a real f(|u|^2) to the potential."""

    @abstractmethod
    def potential(self, intensity: Tensor) -> Tensor:
        """f."""

    @abstractmethod
    def energy_density(self, intensity: Tensor) -> Tensor:
        """Half the integral of f from 0."""

    def flow(self, u: Tensor, dt: float, share: float) -> Tensor:
        return local_flow(u, self.potential, dt, share)


@dataclass(frozen=True)
class Quintic(LocalPotential):
    """The term -coefficient |u|^4 u, beside the cubic one."""

    coefficient: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficient", finite_number(self.coefficient, "The quintic coefficient"))

    def potential(self, intensity: Tensor) -> Tensor:
        return self.coefficient * intensity * intensity

    def energy_density(self, intensity: Tensor) -> Tensor:
        return self.coefficient / 6 * intensity**3
