"""Splitting of order 4: the method S6 of Blanes and Moan (J. Comput. Appl. Math. 142, 2002)."""

import math
from dataclasses import dataclass

import numpy as np

from ..equations.base import Equation
from ..model.legendre import basis
from .splitting import Splitting

_FLOWS, _KICKS = (0.0792036964311957, 0.353172906049774, -0.0420650803577195), (0.209515106613362, -0.143851773179818)
_NODES, _SHARES = np.cumsum(_FLOWS), (*_KICKS, 0.5 - sum(_KICKS))  # of the first half of a step


def _in_two() -> tuple[float, float]:
    """The factors that cut the backward kick into two, so that the cubes of all kicks sum to zero.

    A symmetric kick that is not exact errs by its cube. Those errors then cancel, and the order stays 4.
    """
    first, second, third = _SHARES
    root = math.sqrt(-(first**3 + third**3) / (3 * second**3) - 1 / 12)
    return 0.5 + root, 0.5 - root


@dataclass(frozen=True)
class BlanesMoan(Splitting):
    """Six kicks, symplectic and symmetric. Order 4 without noise on smooth data, strong order 1 with it.

    It takes eight where a kick is not exact. Two linear flows run backwards, so strong damping limits its step.
    """

    nodes = (*_NODES.tolist(), *(1 - _NODES[::-1]).tolist())
    kicks = tuple(map(tuple, (np.array([*_SHARES, *_SHARES[::-1]])[:, None] * basis(2, np.array(nodes))).tolist()))
    setback = -_FLOWS[2]

    @property
    def moments(self) -> int:
        return 2

    def order(self, noisy: bool) -> int:
        return 1 if noisy else 4

    def inside(self, noisy: bool) -> frozenset[str]:
        return super().inside(noisy) | {"potential"}

    def _stages(self, equation: Equation) -> list[list[tuple[float, ...]]]:
        stages = super()._stages(equation)
        if not equation.has_exact_kicks:
            for node, factors in ((1, _in_two()), (4, _in_two()[::-1])):
                stages[node] = [tuple(factor * weight for weight in self.kicks[node]) for factor in factors]
        return stages
