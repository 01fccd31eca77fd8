"""The residuals that the last stage of a fit compares: the data's, and simulated ones with errors of measurement."""

import numpy as np
import torch
from torch import Tensor

from ...model.fourier import abs2
from ..base.data import Batch, ObservedData, SnapshotData
from .calibration import Calibration
from .coordinates import Coordinates
from .forecast import Forecast
from .measurement import floor_by_echo
from .observations import States

FIRST_SAMPLE = 2**44  # beyond the noise that training used
STRIDE = 1024  # samples of the path for each transition


class Residuals:
    """At the present values of the `coordinates`.

    Attributes:
        has_floor: whether errors of measurement show. If not they are taken as zero, which narrows the intervals.
    """

    def __init__(
        self, accurate: Forecast, calibration: Calibration, data: ObservedData, coordinates: Coordinates, seed: int
    ) -> None:
        self.accurate, self.calibration, self.data = accurate, calibration, data
        self.coordinates, self.seed, self.equation = coordinates, seed, accurate.equation
        self.simulator = calibration.simulator._replace(equation=self.equation)
        self.keeps_mass, self.has_floor = "mass" in self.equation.conserved, not isinstance(data, SnapshotData)
        self._echoes: dict[tuple[float, ...], Tensor] = {}
        if self.keeps_mass:
            typical = float(abs2(accurate.residuals(data.transitions(data.spread(1)))).median())
            self.has_floor = coordinates.floor > 1e-4 * typical
        elif isinstance(data, SnapshotData):
            echoes = self.echoes()
            self.has_floor = bool(echoes.mean() > 3.5 * echoes.std() / len(echoes) ** 0.5)
            coordinates.floor = self.has_floor * max(0.0, float(echoes.mean()))

    def observed(self, batch: Batch) -> Tensor:
        """Against the accurate calm run, and then against each of its rivals."""
        rivals = [rival._replace(equation=self.equation) for rival, _ in self.calibration.rivals]
        return torch.cat([forecast.residuals(batch) for forecast in (self.accurate, *rivals)], 1)

    def simulated(self, batch: Batch, count: int, first: int, calm: Tensor | None = None) -> Tensor:
        noisy = self.simulator.noisy(batch, count, self.seed, first)
        if self.has_floor:  # never quite zero, so that an entry which the noise does not reach has a spread too
            floor = self.coordinates.floor + float(self.calibration.doubt.min())
            noisy = noisy + floor**0.5 * self.simulator.errors(batch, noisy, self.seed, first)
        return noisy - (self.simulator.calm(batch) if calm is None else calm)

    def echoes(self) -> Tensor:
        """Each transition's estimate of the floor, for whole states of any equation. The present one has no part."""
        if (others := tuple(self.coordinates.get()[:-1].tolist())) not in self._echoes:
            self._echoes = {others: self._fresh_echoes()}
        return self._echoes[others]

    def _fresh_echoes(self) -> Tensor:
        data = self.data
        assert isinstance(data, SnapshotData)
        found, first = torch.zeros(data.count, dtype=torch.float64), FIRST_SAMPLE // 2
        for indices in data.pieces(max(32, 2**18 // self.equation.grid.size)):
            batch, first = data.transitions(indices), first + STRIDE * len(indices)
            drift = self.simulator.deviations(batch, 8, self.seed, first).mean(1)
            centred = self.accurate.residuals(batch)[:, 0] - drift
            found[indices] = floor_by_echo(self.accurate, data, indices, centred)
        return found

    def floors(self) -> Tensor | None:
        """Each transition's estimate, if there is a floor and a way to it that does not rest on the model's noise."""
        if not (self.has_floor and isinstance(self.data, SnapshotData)):
            return None
        if not self.keeps_mass:
            return self.echoes()
        pieces = np.array_split(np.arange(self.data.count), 1 + self.data.count * self.equation.grid.size // 2**20)
        return torch.cat([States(self.data.transitions(indices)).floors_by_mass(self.equation) for indices in pieces])
