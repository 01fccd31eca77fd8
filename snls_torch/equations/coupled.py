"""Coupled Schrödinger fields, and polarisation-mode dispersion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.checks import coefficient, hold, host_any, is_checking, plain, root_of, whole_number
from ..model.fourier import abs2, each_axis, to_grid, to_modes
from ..model.grid import Grid
from ..model.noise import Channels, FlowNoise, real_motions
from .coefficients import Coefficients
from .laws import active_roles
from .maps.pairing import Pairing
from .maps.rotation import RotationRate
from .maps.spectral import positive_root
from .snls import SNLS
from .terms import Term


class PolarizationNoise(FlowNoise):
    """`i sqrt(gamma) sum_j sigma_j u_x o dB_j` on the left, for two fields, with the Pauli matrices sigma_j.

    It keeps the total mass, and the differential group delay has the mean square 12 gamma t. The sigma_j do not
    commute, so every scheme has strong order 1/2 with it, and weak order 1. On several axes, x is the last.

    Args:
        gamma: a number, a tensor with batch axes or a parameter. The motions are those of `BasisNoise`.
        kappa: multiplies sqrt(gamma).
    """

    gamma: Any
    fields = 2
    commutes = False

    def __init__(self, gamma: Any, kappa: Any = 1.0) -> None:
        super().__init__(kappa)
        hold(self, "gamma", gamma)
        root_of(self.gamma, "gamma", torch.empty(0, dtype=torch.float64, device=getattr(self.gamma, "device", "cpu")))

    @property
    def is_silent(self) -> bool:
        return super().is_silent or (isinstance(self.gamma, float) and self.gamma == 0)

    def channels(self, grid: Grid) -> Channels:
        return Channels(2)

    def amplitude(self, grid: Grid, like: Tensor) -> Tensor:
        return self._scaled(root_of(self.gamma, "gamma", like).unsqueeze(-1), "gamma")

    def field(self, amplitude: Tensor, draws: Tensor, n: Any) -> Tensor:
        return amplitude.unsqueeze(-2) * real_motions(draws, 3)

    def flow(self, u: Tensor, increments: Tensor, k: Any) -> Tensor:
        """exp(-i k sigma . b) on each mode."""
        b1, b2, b3 = (b[(..., *[None] * (u.ndim - 3))] for b in increments.split(1, -1))
        (x, y), k = to_modes(u).unbind(1), each_axis(k)[-1]
        size = positive_root(b1 * b1 + b2 * b2 + b3 * b3)
        cosine, sine, mixed = torch.cos(k * size), -1j * (torch.sin(k * size) / size), b1 + 1j * b2
        turned = b3 * x + mixed.conj() * y, mixed * x - b3 * y
        return to_grid(torch.stack([cosine * x + sine * turned[0], cosine * y + sine * turned[1]], 1))


class Coupling(Pairing):
    """Fields (..., fields, n) under a matrix (..., fields, fields, 1), or under one of all ones.

    The pairs are those of a <= b, so that no transform is taken twice. Only `felt` takes a grid of several axes.
    """

    def __init__(self, fields: int, matrix: Tensor | None, ndim: int = 1) -> None:
        self.fields, self.matrix, self.axis = range(fields), matrix, -1 - ndim
        self.both = [(a, b) for a in self.fields for b in range(a, fields)]

    def _weighted(self, a: int, b: int, x: Tensor) -> Tensor:
        return x if self.matrix is None else self.matrix.select(self.axis - 1, a).select(self.axis, b) * x

    def _rows(self, term: Any) -> Tensor:
        """Row a is the sum over b of C_ab term(a, b)."""
        rows = [[self._weighted(a, b, term(a, b)) for b in self.fields] for a in self.fields]
        return torch.stack([sum(row[1:], row[0]) for row in rows], self.axis)

    def pairs(self, x: Tensor, y: Tensor) -> Tensor:
        xs, ys = x.unbind(-2), y.unbind(-2)
        return torch.stack(
            [xs[a] * ys[b] if a == b or x is y else 0.5 * (xs[a] * ys[b] + xs[b] * ys[a]) for a, b in self.both], -2
        )

    def contract(self, x: Tensor, pairs: Tensor) -> Tensor:
        xs, pair = x.conj().unbind(-2), dict(zip(self.both, pairs.unbind(-2), strict=True))
        return self._rows(lambda a, b: xs[b] * pair[min(a, b), max(a, b)])

    def felt(self, density: Tensor) -> Tensor:
        if self.matrix is None:
            return density.sum(self.axis, keepdim=True)
        densities = density.unbind(self.axis)
        return self._rows(lambda a, b: densities[b])

    def rotation(self, rate: RotationRate, power: Tensor) -> Tensor:
        """A field turns by D times the power of each other one, and by 2D - diag D times its own."""
        own = rate(power)
        rates = own.unbind(-2), (0.5 * (own + rate.diagonal * power)).unbind(-2)
        return self._rows(lambda a, b: rates[a != b][b])

    def restored(self, rate: RotationRate, v: Tensor, averaged: Tensor) -> Tensor:
        """Two fields exchange by D - diag D."""
        vs, distinct = v.unbind(-2), [(a, b) for a, b in self.both if a < b]
        if not distinct:
            return averaged
        overlaps = torch.stack([vs[a] * vs[b].conj() for a, b in distinct], -2)
        parts = torch.stack([overlaps.real, overlaps.imag])
        real, imaginary = 0.5 * (rate(parts) - rate.diagonal * parts)
        mixing = dict(zip(distinct, torch.complex(real, imaginary).unbind(-2), strict=True))
        mixing |= {(b, a): x.conj() for (a, b), x in mixing.items()}
        return averaged + self._rows(lambda a, b: mixing[a, b] * vs[b] if a != b else 0 * vs[a])


class CoupledSNLS(SNLS):
    """i du_a + (u_a,xx - lam sum_b C_ab |u_b|^2 u_a - V u_a) dt = kappa u_a o dW, for states (*batch, fields, n).

    The fields share a multiplicative noise, and each has its own additive one. Other arguments are those of `SNLS`.
    The terms act on each field, and `Raman` delays the whole sum over b.

    Args:
        coupling: the symmetric C, (..., fields, fields). The default, all ones, is the Manakov system.
    """

    coupling: Any
    noises = (*SNLS.noises, PolarizationNoise)
    offers = ("midpoint", "averaged", "rate")

    def __init__(
        self,
        grid: Grid,
        lam: Any = 1.0,
        noise: Any = None,
        potential: Any = None,
        coupling: Any = None,
        fields: int = 2,
        dispersion: Any = 1.0,
        terms: Sequence[Term] = (),
    ) -> None:
        self.components = tuple(f"u{a + 1}" for a in range(whole_number(fields, "fields", least=1)))
        super().__init__(grid, lam, noise, potential, dispersion, terms)
        hold(self, "coupling", coupling, functions=coupling is None)
        if coupling is not None:
            self._coupling(torch.empty(0, dtype=torch.float64, device=getattr(self.coupling, "device", "cpu")))

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        # Not through super(), whose properties torch.compile cannot trace.
        return ("lam",) * (not callable(self.lam)) + ("coupling",) * (self.coupling is not None)

    def _coupling(self, like: Tensor) -> Tensor:
        """Made symmetric, so that its gradient is too, and an optimiser keeps it so."""
        matrix, count = coefficient(self.coupling, "coupling", like), self.fields
        if matrix.shape[-2:] != (count, count):
            is_square = matrix.ndim > 1 and matrix.shape[-1] == matrix.shape[-2]
            raise ValueError(
                f"coupling has shape {tuple(matrix.shape)}, but {count} fields need (..., {count}, {count})."
                + (f" For that matrix, pass fields={matrix.shape[-1]}." if is_square else "")
            )
        round_off = 8 * max(torch.finfo(x.dtype).eps for x in (matrix, self.coupling))
        if is_checking() and host_any(wrong := (matrix - matrix.mT).abs() > round_off * matrix.abs()):
            *_, a, b = index = tuple(plain(wrong).nonzero()[0].tolist())
            values = plain(matrix).detach()
            raise ValueError(
                f"coupling is not symmetric: [{a}, {b}] is {float(values[index]):.9g} and [{b}, {a}] is "
                f"{float(values.mT[index]):.9g}. Pass (C + C.T) / 2, or scale the fields so that it becomes so."
            )
        return (matrix + matrix.mT) / 2

    def coefficients(self, like: Tensor) -> dict[str, Tensor]:
        named = super().coefficients(like)
        if self.coupling is None:
            return named
        return named | {"coupling": self._coupling(like)[(..., *[None] * self.grid.ndim)]}

    def axes_of(self, name: str) -> int:
        return 2 + self.grid.ndim if name == "coupling" else super().axes_of(name)

    def may_attract(self) -> bool:
        return self.coupling is not None or super().may_attract()

    def pairing(self, c: Coefficients) -> Coupling:
        return Coupling(self.fields, c.coupling if "coupling" in c else None, self.grid.ndim)

    def further_invariants(self, u: Tensor, c: Coefficients) -> dict[str, Tensor]:
        masses = (self.grid.cell * abs2(u).sum(self.grid.dims)).unbind(-1)
        return {f"mass_{a + 1}": mass for a, mass in enumerate(masses)} | super().further_invariants(u, c)

    def kept_but_for_growth(self) -> set[str]:
        kept, steepens = super().kept_but_for_growth(), "weight" in active_roles(self)
        mixes = steepens or any(isinstance(noise, PolarizationNoise) for noise in self.active_noises)
        return kept | {f"mass_{a + 1}" for a in range(self.fields) if "mass" in kept and not mixes}

    def soliton_at(self, y: np.ndarray, a: float, velocity: float) -> np.ndarray:
        """Each field has the share s_b of the scalar soliton's intensity, where C s = 1."""
        matrix = np.ones((self.fields,) * 2) if self.coupling is None else self.coupling.numpy(force=True)
        shares = np.linalg.lstsq(matrix, np.ones(self.fields))[0] if matrix.ndim == 2 else None
        if shares is None or (shares < 0).any() or not np.allclose(matrix @ shares, 1):
            raise ValueError("A soliton needs one coupling C for which C s = 1 has a solution s >= 0.")
        return np.sqrt(shares)[:, None] * super().soliton_at(y, a, velocity)

    def _other_fields(self, u: Tensor) -> str:
        return f", or build the equation with fields={u.shape[self.row_axis]}" if u.ndim > self.grid.ndim else ""
