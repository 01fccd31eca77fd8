"""A fibre's dispersion and loss from tables against wavelength."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from ..model.checks import as_real, require_finite
from ..model.messages import ResolutionWarning, warn
from .units import DECIBEL, LIGHT, WAVELENGTH, beta2_of


class Table(NamedTuple):
    """Values against increasing angular frequencies."""

    name: str
    omega: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, pair: Any, name: str, carrier: float, fewest: int) -> "Table":
        columns = [as_real(column, f"The table of {name}").double() for column in pair]
        if len(columns) != 2 or columns[0].ndim != 1 or columns[0].shape != columns[1].shape:
            raise ValueError(f"The table of {name} must be a pair (wavelengths, values) of lists of one length.")
        for column in columns:
            require_finite(column, f"The table of {name}")
            if column.requires_grad:
                raise ValueError(f"The table of {name} is not differentiable. Give betas, or a dispersion of your own.")
        lengths, values = (column.numpy(force=True) for column in columns)
        if len(np.unique(lengths)) < max(fewest, len(lengths)):
            raise ValueError(f"The table of {name} needs at least {fewest} wavelengths, and each only once.")
        for end in (lengths.min(), lengths.max()):
            WAVELENGTH.check(end, f"A wavelength in the table of {name}")
        table = cls(name, 2 * math.pi * LIGHT / np.sort(lengths)[::-1], values[np.argsort(-lengths)])
        if not table.omega[0] <= carrier <= table.omega[-1]:
            raise ValueError(f"The table of {name} covers {_band(table.omega)}, but not the carrier.")
        return table

    def warn_beyond(self, omega: np.ndarray) -> None:
        if omega.min() < self.omega[0] or omega.max() > self.omega[-1]:
            covered = f"The table of {self.name} covers {_band(self.omega)}, and the window {_band(omega)}."
            warn(f"{covered} Beyond the table, beta_2 and the loss keep their last values.", ResolutionWarning)


def _band(omega: np.ndarray) -> str:
    return f"{2 * math.pi * LIGHT / omega.max():.5g} to {2 * math.pi * LIGHT / omega.min():.5g} nm"


class TabulatedDispersion:
    """Omega(k) = -(beta - beta_0 - beta_1 (omega - omega_0)), from a table of D or of the effective index."""

    def __init__(self, table: Table, carrier: float, kilometres: float) -> None:
        self.table, self.carrier, (name, omega, values) = table, carrier, table
        if name == "D":
            beta2 = beta2_of(values, omega, kilometres)
            self.beta = make_interp_spline(omega, beta2, min(3, len(omega) - 1)).antiderivative(2)
        else:  # a straight line is taken away first, for the sake of the digits
            excess = values - np.interp(carrier, omega, values)
            self.beta = make_interp_spline(omega, 1e12 * kilometres * excess * omega / LIGHT, 5)

    def __call__(self, k: Tensor) -> Tensor:
        omega, beta, carrier = self.carrier - k.numpy(force=True), self.beta, self.carrier
        near = omega.clip(self.table.omega[0], self.table.omega[-1])
        values = beta(near) + beta(near, 1) * (omega - near) + beta(near, 2) * (omega - near) ** 2 / 2
        return torch.from_numpy(beta(carrier) + beta(carrier, 1) * (omega - carrier) - values)


class TabulatedLoss(NamedTuple):
    """The damping rate of the field, from a table in dB/km whose entries are joined by lines in the wavelength."""

    table: Table
    carrier: float
    kilometres: float

    def __call__(self, k: Tensor) -> Tensor:
        loss = np.interp(-1 / (self.carrier - k.numpy(force=True)), -1 / self.table.omega, self.table.values)
        return torch.from_numpy(DECIBEL / 2 * self.kilometres * loss)
