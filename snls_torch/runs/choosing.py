"""The scheme and the step of a run that is asked for an error. They depend on neither its chunks nor its ranks."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..io.base.facts import log
from ..io.stored.run import Choice
from ..io.stored.settings import Settings
from ..io.stored.setup import equation_of, grid_of, path_of, scheme_of
from ..schemes.base import Scheme
from ..schemes.choice import name_of
from ..solver.accuracy.demand import Demand
from ..solver.accuracy.runs import Path, task_for
from ..solver.accuracy.search import cost_limit, search
from ..solver.integration import Options
from ..solver.solution import Solution
from ..solver.solve import solve
from .simulation import make_device

MOST_SAMPLES, MOST_POINTS = 64, 2**21  # that stand for the ensemble
CAUTION = {True: 0.8, False: 0.5}  # with noise or without: the share of the error that they may have if there are more


def choose(
    settings: Settings, constants: dict[str, np.ndarray], initial: Callable[[int, int], Tensor], is_named: bool
) -> tuple[Settings, Choice]:
    """`initial(first, count)` gives the states of samples."""
    assert settings.error is not None
    equation, samples = equation_of(settings, constants, grid_of(settings)), settings.samples or 1
    count = max(1, min(samples, MOST_SAMPLES, MOST_POINTS // (points := math.prod(equation.shape))))
    u0 = torch.cat([initial(j * samples // count, 1) for j in range(count)]).to(make_device(settings.device))
    path = path_of(settings.model_copy(update={"estimate_error": False}))
    options = Options(settings.backend, "reversible", settings.on_failure)
    task = task_for(equation, u0, 0.0, settings.t_end, path, options, settings.estimate_error)

    def solver(scheme: Scheme, dt: float, path: Path) -> Solution:
        backend, _, on_failure = options
        return solve(
            equation, u0, settings.t_end, dt, scheme, path, 0.0, (), backend, on_failure=on_failure, watch=False
        )

    demand = Demand(settings.error, task.counts(unit=2), cost_limit(settings.max_cost, points), u0.dtype)
    demand = demand._replace(ensemble=samples, caution=CAUTION[equation.is_noisy]) if count < samples else demand
    solution, accuracy = search(task, scheme_of(settings) if is_named else None, demand, solver)
    assert solution.scheme is not None
    chosen = {"dt": solution.dt} | ({} if is_named else {"scheme": name_of(solution.scheme), "tableau": None})
    settings = settings.model_copy(update=chosen)
    log.info("chose %d steps of %s, dt = %.15g", solution.stats.steps, settings.scheme, settings.dt)
    return settings, Choice(is_named, accuracy.gap, accuracy.estimate, accuracy.order, accuracy.cost)
