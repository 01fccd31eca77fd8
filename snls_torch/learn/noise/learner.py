"""Learning a noise covariance from snapshots, by differentiating through fresh simulations."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ...equations.snls import SNLS
from ...model.fourier import to_modes
from ...model.grid import Grid
from ...model.noise import BasisNoise, ComplexNoise, Noise, RealNoise
from ...model.paths import BrownianPath
from ...schemes.base import Scheme
from ...schemes.catalogue import make_scheme
from ...schemes.splitting import GaussSplitting
from ...solver.solve import solve
from ..base.data import Batch
from ..base.losses import energy_score, whittle_loss
from ..base.module import Learner
from .covariances import FreeSpectrum, LowRankBasis, PowerLawSpectrum

MODELS, LOSSES = ("free", "power-law", "low-rank"), ("whittle", "energy")


def across_gaps(
    equation: SNLS, u: Tensor, gaps: Tensor, dt: float, scheme: Scheme, seed: int = 0, first: int = 0
) -> Tensor:
    """The modes of states (batch, ..., n) after each one's own gap, in steps of at most `dt`."""
    finals = []
    for gap, count in zip(*(part.tolist() for part in gaps.unique_consecutive(return_counts=True)), strict=True):
        part, u = u[:count], u[count:]
        path = BrownianPath(seed, first_sample=first)
        finals.append(solve(equation, part, gap, gap / math.ceil(gap / dt - 1e-6), scheme, path, watch=False).final)
        first += part[..., 0].numel()
    return to_modes(torch.cat(finals))


class NoiseLearner(Learner):
    """Matches the law of the residuals against the noise-free run. `fit_noise` chooses the arguments from the data.

    The data's residuals use an accurate noise-free run. The simulated ones need only the right law, so they take
    long steps of Gauss splitting, less the noise-free run of the same steps.

    Args:
        model: "free", "power-law" or "low-rank".
        loss: "whittle", or "energy", which a low-rank model needs.
        dt: the longest step of the simulations.
        reference, reference_dt: the scheme and longest step of the accurate noise-free run.
        floor: the variance that measurement noise adds to each mode of a residual.
        scales: the typical size of each mode of a residual, by which the energy score divides.
    """

    goodness: Any = None  # `fit_noise` leaves its test of fit here

    def __init__(
        self,
        n: int,
        length: float = 2 * math.pi,
        model: str = "free",
        rank: int = 3,
        loss: str = "whittle",
        lam: float = 1.0,
        learn_lam: bool = False,
        potential: list[float] | None = None,
        dt: float = 0.02,
        reference: str = "averaged",
        reference_dt: float = 0.005,
        floor: float = 0.0,
        scales: list[float] | None = None,
        simulations: int = 16,
        seed: int = 0,
        learning_rate: float = 0.03,
        horizon: int = 200,
        origin: float = 0.0,
    ) -> None:
        super().__init__(learning_rate, horizon)
        self.save_hyperparameters(logger=False)
        check_choices(model, loss)
        self.grid = grid = Grid(n, length, origin)
        noise = (
            BasisNoise(LowRankBasis(grid, rank))
            if model == "low-rank"
            else RealNoise((FreeSpectrum if model == "free" else PowerLawSpectrum)(grid))
        )
        strength = nn.Parameter(torch.tensor(lam, dtype=torch.float64)) if learn_lam else lam
        self.equation = SNLS(grid, strength, noise, potential)
        self.dt, self.reference_dt, self.reference = dt, reference_dt, make_scheme(reference)
        self.floor, self.seed, self.simulations = floor, seed, simulations

    @property
    def noise(self) -> Any:
        return self.equation.noise

    @property
    def covariance_model(self) -> Any:
        return self.noise.basis if isinstance(self.noise, BasisNoise) else self.noise.phi

    def _with(self, noise: Noise | None) -> SNLS:
        return SNLS(self.grid, self.equation.lam, noise, self.equation.potential)

    def observed(self, batch: Batch) -> Tensor:
        """The modes of the data's residuals, (batch, n)."""
        calm = across_gaps(self._with(None), batch["before"], batch["gap"], self.reference_dt, self.reference)
        return to_modes(batch["after"]) - calm

    def simulated(
        self, batch: Batch, count: int, first: int, noise: Noise | None = None, dt: float | None = None
    ) -> Tensor:
        """The modes of simulated residuals, (batch, count, n), on the path's samples from `first` on."""
        u, common = batch["before"][:, None], (batch["gap"], dt or self.dt, GaussSplitting())
        noisy = across_gaps(self._with(noise or self.noise), u.expand(-1, count, -1), *common, self.seed, first)
        return noisy - across_gaps(self._with(None), u, *common)

    def training_step(self, batch: Batch) -> Tensor:
        first = batch["first"] * self.simulations
        observed, simulated = self.observed(batch), self.simulated(batch, self.simulations, first)
        if self.hparams["loss"] == "whittle":
            loss = whittle_loss(observed, simulated, self.floor)
        else:
            scales = observed.real.new_tensor(self.hparams["scales"] or 1.0)
            if self.floor > 1e-4 * float(scales.min()) ** 2:
                white = BrownianPath(self.seed ^ 1, first_sample=first)
                errors = white.record(self.grid, 1, 1, simulated.shape[:2], moments=1, noise=ComplexNoise()).increments
                simulated = simulated + self.floor**0.5 * errors[..., 0, :].to(simulated)
            # A spectrum shows in each mode alone, and in two dimensions the score is far sharper than in 2n.
            apart = (...,) if isinstance(self.noise, BasisNoise) else (..., None)
            loss = energy_score((observed / scales)[apart], (simulated / scales)[apart])
        self.log("train/loss", loss, batch_size=len(observed), prog_bar=True)
        if self.hparams["learn_lam"]:
            self.log("equation/lam", self.equation.lam.detach(), batch_size=1)
        return loss

    def parameter_groups(self) -> Any:
        groups: list[dict[str, Any]] = [{"params": self.covariance_model.parameters()}]
        if self.hparams["learn_lam"]:
            groups.append(
                {"params": [self.equation.lam], "lr": 0.1 * self.learning_rate * max(0.1, abs(self.hparams["lam"]))}
            )
        return groups


def check_choices(model: str, loss: str) -> None:
    for name, value, choices in (("model", model, MODELS), ("loss", loss, LOSSES)):
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    if (model, loss) == ("low-rank", "whittle"):
        raise ValueError("The Whittle loss sees each mode alone, so it cannot learn a low-rank model. Use energy.")
