"""How fields meet in a cubic term conj(u) (u u)."""

from torch import Tensor

from .rotation import RotationRate


class Pairing:
    """That of one field. The maps are written in these operations, so that coupled fields share them."""

    def pairs(self, x: Tensor, y: Tensor) -> Tensor:
        """The symmetric product."""
        return x * y

    def contract(self, x: Tensor, pairs: Tensor) -> Tensor:
        """conj(x) times the pairs."""
        return x.conj() * pairs

    def felt(self, density: Tensor) -> Tensor:
        """The potential that each field feels, from |u|^2 of each."""
        return density

    def rotation(self, rate: RotationRate, power: Tensor) -> Tensor:
        """How fast each mode turns by the resonant interactions that averaging damps."""
        return rate(power)

    def restored(self, rate: RotationRate, v: Tensor, averaged: Tensor) -> Tensor:
        """The `averaged` sum at `v`, with any such interactions that are no rotation."""
        return averaged
