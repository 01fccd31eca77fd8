"""The statistics of all transitions beside their simulated means, with the slopes of those in the unknowns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.fourier import abs2
from ..base.data import Batch, ObservedData, SnapshotData
from .calibration import Calibration, sample_of
from .coordinates import Coordinates
from .forecast import Forecast, frame_count, has_intensities
from .measurement import floor_by_echo, floor_by_mass
from .response import probing, reals, strengths
from .start import gains_by_entry
from .statistics import Matched, PerMode, scatter

FIRST_SAMPLE = 2**44  # beyond the noise that training used
SIMULATIONS, FOR_WEIGHTS = 32, 8
STRIDE = 1024  # samples of the path for each transition
Statistic = Matched | PerMode


class Scores(NamedTuple):
    values: Tensor  # (transitions, coordinates): observed less expected
    information: Tensor  # their covariance under the model, for one transition
    slopes: Tensor  # (scores, coordinates), for one transition
    biases: Tensor  # (causes, coordinates): how much discretisation might add to their sum
    free: Tensor  # which coordinates are being fitted


class Scorer:
    def __init__(
        self, accurate: Forecast, calibration: Calibration, data: ObservedData, coordinates: Coordinates, seed: int
    ) -> None:
        self.accurate, self.calibration, self.data, self.coordinates, self.seed = (
            accurate,
            calibration,
            data,
            coordinates,
            seed,
        )
        self.simulator = calibration.simulator._replace(equation=accurate.equation)
        self.moves = coordinates.of_kind("coefficient", "variance")
        example = data.transitions(data.spread(1))
        size = reals(accurate.measured(example)).numel()
        columns = 2 * self.simulator.steps * frame_count(example) * self.simulator.spreads().numel()
        self.chunk = max(1, min(256, 2**22 // (size * columns) if calibration.is_resolved else 2**17 // size))
        self.for_slopes = max(512, min(2048, 2**19 // size))  # simulations
        self._floors: Tensor | None = None
        self.has_floor = has_intensities(example)
        if "mass" in accurate.equation.conserved:
            self.has_floor = coordinates.floor > 1e-4 * float(abs2(accurate.residuals(example)).median())
        elif not self.has_floor:
            self.has_floor = self._hears_an_echo()

    def _echo(self, indices: np.ndarray) -> Tensor:
        assert isinstance(self.data, SnapshotData)
        batch = self.data.transitions(indices)
        mean = self.simulated(batch, FOR_WEIGHTS, FIRST_SAMPLE // 2 + STRIDE * int(indices[0])).mean(1)
        return floor_by_echo(self.accurate, self.data, indices, self.accurate.residuals(batch)[:, 0] - mean)

    def echoes(self) -> Tensor:
        """Each transition's estimate of the floor, for any equation."""
        size = max(32, 2**18 // self.accurate.equation.grid.size)
        found = torch.zeros(self.data.count, dtype=torch.float64)
        for indices in self.data.pieces(size):
            found[indices] = self._echo(indices)
        return found

    def _hears_an_echo(self) -> bool:
        """Unless the errors of measurement show, they are taken as zero, which makes the intervals narrower."""
        self._floors = floors = self.echoes()
        is_heard = bool(floors.mean() > 3.5 * floors.std() / len(floors) ** 0.5)
        self.coordinates.set(torch.cat([self.coordinates.get()[:-1], is_heard * floors.mean()[None]]))
        return is_heard

    def simulated(self, batch: Batch, count: int, first: int, calm: Tensor | None = None) -> Tensor:
        noisy = self.simulator.noisy(batch, count, self.seed, first)
        if self.has_floor:  # never quite zero, so that an entry which the noise does not reach has a spread too
            floor = self.coordinates.floor + float(self.calibration.doubt.min())
            noisy = noisy + floor**0.5 * self.simulator.errors(batch, noisy, self.seed, first)
        return noisy - (self.simulator.calm(batch) if calm is None else calm)

    def _statistics(self) -> Callable[[Batch, Tensor, int], Statistic]:
        """From a batch, its shifts and a first sample."""
        coordinates, equation, doubt = self.coordinates, self.accurate.equation, self.calibration.doubt
        if self.calibration.is_resolved:
            probe = self.simulator._replace(equation=probing(equation))
            unit, own = strengths(probe.equation), strengths(equation)
            unit = torch.where(unit > 0, unit, 1)
            unit = unit if own.ndim == 1 else (unit[:, None] * unit).sqrt()
            gains, known = coordinates.derivatives(lambda: strengths(equation)) / unit, coordinates.floor + doubt
            return lambda batch, shifts, first: Matched(probe, batch, own / unit, gains, shifts, known, first)
        some = sample_of(self.data, 2**17)
        gains = gains_by_entry(self.simulator, some, coordinates, self.seed, FIRST_SAMPLE // 4)
        typical = abs2(self.simulated(some, FOR_WEIGHTS, FIRST_SAMPLE // 8)).mean((0, 1)) + doubt

        def per_mode(batch: Batch, shifts: Tensor, first: int) -> PerMode:
            own = abs2(self.simulated(batch, FOR_WEIGHTS, first)).mean(1) + doubt
            levels = (own / typical).mean(1)
            return PerMode(0.3 * own + 0.7 * levels[:, None] * typical, gains, levels, shifts)

        return per_mode

    def _slopes(self, statistic: Statistic, batch: Batch, count: int, first: int, steps: Tensor) -> Tensor:
        """Summed over the batch, by differences on common noise."""
        calm, taken = self.simulator.calm(batch), steps.nonzero()[:, 0].tolist()

        def moved(index: int) -> Tensor:
            with self.coordinates.moved(index, float(steps[index])):
                return self.simulated(batch, count, first, calm)

        base, slopes = (
            statistic(self.simulated(batch, count, first, calm)).mean(1).sum(0),
            steps.new_zeros(len(steps), len(steps)),
        )
        for group in np.array_split(taken, -(-len(taken) * count // SIMULATIONS)):
            means = statistic(torch.cat([*map(moved, group)], 1)).unflatten(1, (-1, count)).mean(2).sum(0)
            slopes[:, group] = (means - base).T / steps[group]
        return slopes

    def _steps(self, spread: Tensor) -> Tensor:
        """Where the variance is linear, a step is large enough to be seen beside a variance that is zero."""
        coordinates, sizes = self.coordinates, self.coordinates.sizes()
        sizes[-1] = 1 / spread[-1]
        is_linear = coordinates.of_kind("squares", "floor")
        steps = torch.where(is_linear, torch.minimum(0.3 / spread, sizes), torch.minimum(0.003 / spread, 0.01 * sizes))
        steps[-1] *= self.has_floor
        return steps

    def _attenuation(self, statistic: Statistic, batch: Batch, shifts: Tensor, first: int) -> Tensor:
        """An error in the first state enters both the residual and the shifts, which gives the scores a mean."""
        errors = self.simulator.values(batch, self.simulator.errors(batch, shifts[0, :, None], self.seed, first))
        wrong = batch | {"before": batch["before"] + (self.coordinates.floor / 2) ** 0.5 * errors[:, 0, 0]}
        moved, residuals = self._shifts(wrong) - shifts, self.simulator.calm(batch) - self.simulator.calm(wrong)
        return statistic.linear(residuals, moved)[:, 0]

    def _shifts(self, batch: Batch) -> Tensor:
        return self.coordinates.derivatives(lambda: self.simulator.calm(batch)[:, 0], self.moves)

    def scores(self) -> Scores:
        if self.has_floor and self._floors is not None:
            self._floors = self.echoes()
        data, coordinates, make = self.data, self.coordinates, self._statistics()
        size, each = len(coordinates.get()), max(2, min(32, -(-self.for_slopes // data.count)))
        values, floors, steps, used, start = [], [], torch.empty(0), 0, 0
        information, slopes = torch.zeros(2, size, size, dtype=torch.float64)
        biases = torch.zeros(len(self.calibration.rivals), size, dtype=torch.float64)
        shares = torch.tensor([[share] for _, share in self.calibration.rivals])
        for indices in data.pieces(self.chunk):
            batch, first, part = data.transitions(indices), FIRST_SAMPLE + STRIDE * start, STRIDE // 4 * len(indices)
            shifts, residuals = self._shifts(batch), self.accurate.residuals(batch)
            statistic, start = make(batch, shifts, first), start + len(indices)
            rivals = [
                rival._replace(equation=self.accurate.equation).residuals(batch) for rival, _ in self.calibration.rivals
            ]
            observed, simulated = (
                statistic(torch.cat([residuals, *rivals], 1)),
                statistic(self.simulated(batch, SIMULATIONS, first + part)),
            )
            values.append(observed[:, 0] - simulated.mean(1))
            biases += (observed[:, 1:] - observed[:, :1]).sum(0) * shares
            information += scatter(simulated)
            if isinstance(data, SnapshotData) and self.has_floor:
                by_echo = self._floors
                floors.append(floor_by_mass(self.accurate.equation, batch) if by_echo is None else by_echo[indices])
                if self.moves.any() and coordinates.floor > 1e-6 * float(abs2(residuals).mean()):
                    values[-1] -= self._attenuation(statistic, batch, shifts, first + 3 * part)
            if isinstance(statistic, Matched) and statistic.strengths.ndim == 2:
                slopes, used = slopes + statistic.fisher(SIMULATIONS, first), used + len(indices)
            elif used * each < self.for_slopes:
                steps = steps if used else self._steps((information.diagonal() / start).sqrt())
                slopes, used = (
                    slopes + self._slopes(statistic, batch, each, first + 2 * part, steps),
                    used + len(indices),
                )
        scores, information, slopes = torch.cat(values), information / data.count, slopes / used
        if floors:  # an estimate that does not rest on the model of the noise takes the place of the last score
            unit = information[-1, -1].clone()
            scores[:, -1], biases[:, -1] = (torch.cat(floors) - coordinates.floor) * unit, 0
            information[-1] = information[:, -1] = slopes[-1] = 0
            information[-1, -1] = slopes[-1, -1] = unit
        coordinates.floor_size = float(information[-1, -1].rsqrt())
        return Scores(scores, information, slopes, biases, torch.arange(size) < size - (not self.has_floor))
