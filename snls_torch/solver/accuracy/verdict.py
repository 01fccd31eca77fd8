"""What a search for a step finds, or raises."""

import math
from typing import Literal, NamedTuple

Cause = Literal["round-off", "chaos", "path", "cost"]


class Accuracy(NamedTuple):
    """Of a solve that was asked for an error. Errors are those of `final`: relative, in L2, and rms over samples."""

    asked: float
    estimate: float  # at most `asked`, unless a stored run has missed it
    gap: float  # the distance from the run at twice the step, on which the estimate rests
    order: float  # as observed; NaN if the runs agreed too well to show one
    cost: int  # the steps times samples of all runs, trials included


class AccuracyError(ValueError):
    """The error that was asked for is out of reach.

    Attributes:
        cause: "round-off", "chaos", "path" or "cost".
        reachable: about the least error that can be had instead, or infinity if none was seen.
    """

    def __init__(self, message: str, cause: Cause = "cost", reachable: float = math.inf) -> None:
        super().__init__(message)
        self.cause, self.reachable = cause, reachable


def refusal(asked: float, cause: Cause, reason: str, reachable: float, remedy: str) -> AccuracyError:
    reachable = float(f"{reachable:.1e}")
    instead = f"About {reachable:g} can be reached." if reachable < math.inf else "No trial has come near any error."
    return AccuracyError(f"error = {asked:g} is out of reach: {reason}. {instead} {remedy}", cause, reachable)
