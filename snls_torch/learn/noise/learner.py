"""Learning a noise covariance from snapshots, by differentiating through fresh simulations."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...equations.base import Equation
from ...equations.snls import SNLS
from ...io.stored.setup import equation_of, from_physics
from ...model.grid import Grid
from ...model.noise import BasisNoise, Noise
from ...schemes.catalogue import make_scheme
from ...schemes.splitting import GaussSplitting
from ..base.data import Batch
from ..base.losses import energy_score, whittle_loss
from ..base.module import Learner
from .forecast import Forecast, frozen
from .unknowns import (
    GIVEN,
    KINDS,
    MODELS,
    POSITIVE,
    covariance_model,
    main_noise,
    physical_parameters,
    with_main_noise,
    with_unknowns,
)

LOSSES = ("whittle", "energy")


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
        noise: the kind whose covariance is learned, or "given" to keep the equation's own.
        learn: the names of coefficients to learn as well, as for `fit_noise`.
        physics, equation: a run's settings or any equation, in place of the cubic one that `n`, `length`, `origin`,
            `lam` and `potential` describe. A checkpoint holds the first. For the second it holds only the tensors.
        rates: the learning rates of coefficients, by name. By default they are in proportion to their sizes.
    """

    LATER_ARGUMENTS: ClassVar[dict[str, Any]] = {"noise": "real", "learn": []}

    def __init__(
        self,
        n: Any,
        length: Any = 2 * math.pi,
        model: str = "free",
        rank: int = 3,
        loss: str = "whittle",
        lam: float = 1.0,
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
        origin: Any = 0.0,
        noise: str = "real",
        learn: Sequence[str] = (),
        physics: dict[str, Any] | None = None,
        equation: Equation | str | None = None,
        rates: dict[str, float] | None = None,
    ) -> None:
        super().__init__(learning_rate, horizon)
        self.save_hyperparameters(logger=False, ignore="equation")
        self.hparams.update(learn=[*learn], equation=None if equation is None else " ".join(repr(equation).split()))
        self._hparams_initial = dict(self.hparams)
        check_choices(model, loss, noise)
        if isinstance(equation, str):
            raise ValueError(f"It was fitted with an equation from Python. Pass that again, as equation={equation}.")
        self.grid = Grid(n, length, origin)
        given = equation or (equation_of(*from_physics(physics)) if physics else SNLS(self.grid, lam, None, potential))
        if given.grid != self.grid:
            raise ValueError(f"The equation has {given.grid}, but the data have {self.grid}.")
        self.equation = with_unknowns(given, noise, model, rank, learn)
        self.seed, self.simulations = seed, simulations
        self.settle(dt=dt, reference=reference, reference_dt=reference_dt, floor=floor)

    def settle(self, **numerics: Any) -> None:
        """Change the arguments that say how it computes."""
        self.hparams.update(numerics)
        self.dt, self.reference_dt, self.floor = (self.hparams[name] for name in ("dt", "reference_dt", "floor"))
        scheme = make_scheme(self.hparams["reference"])
        self.reference = scheme if scheme.solves(frozen(self.equation)) else GaussSplitting()

    @property
    def noise(self) -> Any:
        return main_noise(self.equation) or self.equation.noise

    @property
    def covariance_model(self) -> Any:
        return covariance_model(self.equation)

    @property
    def accurate(self) -> Forecast:
        return Forecast(self.equation, self.reference, self.reference_dt)

    def observed(self, batch: Batch) -> Tensor:
        """The modes of the data's residuals, (batch, entries)."""
        drifts = physical_parameters(self.equation) or any(noise.is_ito for noise in self.equation.active_noises)
        scheme = self.reference if self.reference.solves(self.equation) else GaussSplitting()  # for every gradient
        with torch.set_grad_enabled(torch.is_grad_enabled() and bool(drifts)):  # nothing else moves the calm run
            return self.accurate._replace(scheme=scheme).residuals(batch)[:, 0]

    def simulated(
        self, batch: Batch, count: int, first: int, noise: Noise | None = None, dt: float | None = None
    ) -> Tensor:
        """The modes of simulated residuals, (batch, count, entries), on the path's samples from `first` on."""
        equation = self.equation if noise is None else with_main_noise(self.equation, noise)
        return Forecast(equation, GaussSplitting(), dt or self.dt).deviations(batch, count, self.seed, first)

    def training_step(self, batch: Batch) -> Tensor:
        first = batch["first"] * self.simulations
        observed, simulated = self.observed(batch), self.simulated(batch, self.simulations, first)
        if self.hparams["loss"] == "whittle":
            loss = whittle_loss(observed, simulated, self.floor)
        else:
            scales = observed.real.new_tensor(self.hparams["scales"] or 1.0)
            if self.floor > 1e-4 * float(scales.min()) ** 2:
                simulated = simulated + self.floor**0.5 * self.accurate.errors(batch, simulated, self.seed, first)
            # A spectrum shows in each mode alone, and in two dimensions the score is far sharper than in 2n.
            apart = (...,) if isinstance(self.noise, BasisNoise) else (..., None)
            loss = energy_score((observed / scales)[apart], (simulated / scales)[apart])
        self.log("train/loss", loss, batch_size=len(observed), prog_bar=True, sync_dist=True)
        for name, parameter in physical_parameters(self.equation).items():
            if parameter.numel() == 1:
                self.log(f"equation/{name}", parameter.detach(), batch_size=1)
        return loss

    def parameter_groups(self) -> Any:
        """A coefficient starts near its best value, so it takes small steps."""
        model = self.covariance_model
        groups: list[dict[str, Any]] = [] if model is None else [{"params": model.parameters()}]
        for name, parameter in physical_parameters(self.equation).items():
            size = max(0 if name in POSITIVE else 0.1, float(parameter.detach().abs().max()))
            rate = min(0.1 * self.learning_rate * size, (self.hparams["rates"] or {}).get(name, math.inf))
            groups.append({"params": [parameter], "lr": rate})
        return groups

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        for name, parameter in physical_parameters(self.equation).items():
            if name in POSITIVE:
                parameter.clamp_(min=1e-100)


def check_choices(model: str, loss: str, noise: str = "real") -> None:
    for name, value, choices in (("model", model, MODELS), ("loss", loss, LOSSES), ("noise", noise, (*KINDS, GIVEN))):
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    if (model, loss) == ("low-rank", "whittle"):
        raise ValueError("The Whittle loss sees each mode alone, so it cannot learn a low-rank model. Use energy.")
    if noise == GIVEN and model != "free":
        raise ValueError(f"The model {model} is for a noise whose covariance is learned. Name its kind.")
