"""Errors in time, in space and of sampling, from runs on one path."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..equations.base import Equation
from ..model.fourier import interpolated, pad, twice
from ..model.noise import Channels, channels_for
from ..model.paths import BrownianPath, RecordedPath, path_step
from ..model.times import whole_steps


class ErrorEstimate(NamedTuple):
    """The errors of a run at its own step. The first three have the shape of one sample's observable."""

    mean: Tensor
    step_error: Tensor  # of the mean, by Richardson's rule
    sampling_error: Tensor  # the standard error of the mean; NaN for a single sample
    strong_error: Tensor  # (times,): the root mean square error of the observable, over samples and components


class SpaceError(NamedTuple):
    """How far a run lies from the same one on twice the points."""

    space_error: Tensor  # of the mean; it has the shape of one sample's observable
    strong_error: Tensor  # (times,): the root mean square, over samples and components


def doubled(
    equation: Equation, u: Tensor, path: BrownianPath | RecordedPath
) -> tuple[Equation, Tensor, BrownianPath | RecordedPath]:
    """The problem on twice the points. The new modes start at zero, and get no noise from a record that lacks them."""
    fine = equation.refined(size := twice(equation.grid.n))
    if isinstance(path, RecordedPath) and fine.noise is not None:
        old, new = (channels_for(one.noise, one.grid, one.fields) for one in (equation, fine))

        def widen(z: Tensor, own: Channels, to: Channels) -> Tensor:
            z = z.unflatten(-1, (to.copies, *(own.axes or [-1])))
            z = pad(z, to.shape) if to.two_sided else torch.nn.functional.pad(z, (0, max(0, to.size - z.shape[-1])))
            return z.flatten(-1 - len(to.shape))

        def each(z: Tensor) -> Tensor:
            parts = z.split([own.width for own in old], -1) if len(old) > 1 else [z]
            return torch.cat([*map(widen, parts, old, new)], -1)

        path = path.mapped(each)
    return fine, interpolated(u, size), path


def halvable(path: BrownianPath | RecordedPath, dt: float) -> BrownianPath | RecordedPath:
    """The path for a run at `dt` and one at `dt / 2` to share."""
    fine_dt = path_step(path)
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
    return ErrorEstimate(coarse.mean(0), error.mean(0).abs(), spread / math.sqrt(count), _strong(error))


def space_error(coarse: Tensor, fine: Tensor) -> SpaceError:
    """No order is assumed: on rough data the finer run errs too, and the true error is somewhat larger."""
    return SpaceError((coarse - fine).mean(0).abs(), _strong(coarse - fine))


def _strong(error: Tensor) -> Tensor:
    return error.abs().square().transpose(0, 1).flatten(1).mean(1).sqrt()
