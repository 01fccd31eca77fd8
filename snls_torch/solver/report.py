"""What an engine says about each sample: a float64 array (batch, 5) with these columns."""

import math

import numpy as np

ITERATIONS = 0  # in total
MOST_ITERATIONS = 1  # in one step
RESIDUAL = 2  # the largest; NaN if the state stopped being finite, and infinity if it collapsed
FAILED_STEP = 3  # infinity if none did
DRIFT = 4  # backwards: the largest relative distance between a rebuilt state and its checkpoint
COLUMNS = 5
_BLANK = np.where(np.arange(COLUMNS) == FAILED_STEP, math.inf, 0.0)[None]


def blank(batch: int) -> np.ndarray:
    return _BLANK.repeat(batch, 0)


def failed(report: np.ndarray) -> np.ndarray:
    return report[:, FAILED_STEP] < math.inf


def any_failed(report: np.ndarray) -> bool:
    return min(report[:, FAILED_STEP].tolist(), default=math.inf) < math.inf  # quicker than NumPy for a few


def worst(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The larger of each figure. A sample that failed in `first` keeps the report of that failure."""
    both = np.maximum(first, second)
    both[:, FAILED_STEP] = second[:, FAILED_STEP]
    return np.where(failed(first)[:, None], first, both)


def merged(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The report of two stretches of a run."""
    added = later.copy()
    added[:, ITERATIONS] += earlier[:, ITERATIONS]
    return worst(earlier, added)
