"""Step and sampling errors, from two runs on one path."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.checks import whole_steps
from ..model.paths import BrownianPath, RecordedPath


class ErrorEstimate(NamedTuple):
    """The errors of a run at its own step. The first three have the shape of one sample's observable."""

    mean: Tensor
    step_error: Tensor  # of the mean, by Richardson's rule
    sampling_error: Tensor  # the standard error of the mean; NaN for a single sample
    strong_error: Tensor  # (times,): the root mean square error of the observable, over samples and components


def halvable(path: BrownianPath | RecordedPath, dt: float) -> BrownianPath | RecordedPath:
    """The path for a run at `dt` and one at `dt / 2` to share."""
    fine_dt = path.dt if isinstance(path, RecordedPath) else path.resolution
    if isinstance(path, BrownianPath) and fine_dt is None:
        return dataclasses.replace(path, resolution=dt / 2)
    if fine_dt is not None and not whole_steps(0, dt / 2, fine_dt):
        raise ValueError(
            f"An error estimate also runs at dt/2 = {dt / 2:g}, which is no multiple of the path's step {fine_dt:g}. "
            "Use a finer path."
        )
    return path


def richardson(coarse: Tensor, fine: Tensor, order: int) -> ErrorEstimate:
    """From an observable (samples, times, ...) of a run, and of the same run at half the step."""
    error, count = (coarse - fine) / (1 - 2.0**-order), len(coarse)
    spread = coarse.std(0) if count > 1 else torch.full_like(coarse[0].abs(), math.nan)
    strong = error.abs().square().transpose(0, 1).flatten(1).mean(1).sqrt()
    return ErrorEstimate(coarse.mean(0), error.mean(0).abs(), spread / math.sqrt(count), strong)
