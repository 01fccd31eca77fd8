"""Counting steps between times, each to the precision that it was given in."""

import math

import numpy as np

DOUBLE, SINGLE = 2.3e-16, 1.2e-7


def is_single(t: float) -> bool:
    """Whether a number was rounded to float32, as 0.699999988079071 was and 0.75 was not."""
    if not 1e-37 < abs(t) < 1e38 or not (bits := math.frexp(t)[0] * 2**24).is_integer() or bits % 2**12 == 0:
        return False
    return float(str(np.float32(t))) != t


def as_meant(t: float) -> float:
    """A number from float32 as the shortest decimal within its rounding, and any other as it is."""
    if not is_single(t):
        return t
    decimals = (float(f"{t:.{digits}e}") for digits in range(9))
    return next(decimal for decimal in decimals if abs(decimal - t) <= 1.5 * SINGLE * abs(t))


def exact_steps(start: float, end: float, dt: float, blur: float = 0.0) -> int | None:
    """How many steps of `dt` lead from `start` to within `blur` of `end`; None if no whole number does."""
    ratio = (end - start) / dt
    steps = round(ratio)
    slack = min(1e-7 + (blur + 8 * DOUBLE * max(abs(start), abs(end))) / dt, 0.05)
    return steps if abs(ratio - steps) <= slack else None


def whole_steps(start: float, end: float, dt: float, eps: float = DOUBLE) -> int | None:
    """`exact_steps`, allowing for numbers that came from float32, or for times of the relative precision `eps`."""
    if (steps := exact_steps(start, end, dt)) is not None:
        return steps
    spans = (start, start), (end, end), (dt, end - start)
    blur = 4 * SINGLE * sum(abs(span) for t, span in spans if is_single(t)) + 8 * eps * max(abs(start), abs(end))
    return exact_steps(as_meant(start), as_meant(end), as_meant(dt), blur)


def count_steps(t_start: float, t_end: float, dt: float) -> int:
    steps = whole_steps(t_start, t_end, dt)
    if steps is not None and (steps > 0 or as_meant(t_end) == as_meant(t_start)):
        return steps
    t_start, t_end, dt = map(as_meant, (t_start, t_end, dt))
    if t_end < t_start:
        raise ValueError(f"t_end = {t_end:g} is before t_start = {t_start:g}.")
    count = math.ceil((t_end - t_start) / dt)
    raise ValueError(
        f"t_end = {t_end:.15g} is not a whole number of steps dt = {dt:.15g} from t = {t_start:g}. "
        f"Use dt = {(t_end - t_start) / count:.15g} or t_end = {t_start + count * dt:.15g}."
    )


def fitted(t_start: float, t_end: float, dt: float) -> tuple[float, float, float, int]:
    """The times and the number of steps. Those from float32 are moved within their rounding, so that they agree."""
    steps = count_steps(t_start, t_end, dt)
    if not (is_single(t_start) or is_single(t_end) or is_single(dt)):
        return t_start, t_end, dt, steps
    before = whole_steps(0.0, t_start, dt)  # a path counts its steps from 0
    if exact_steps(t_start, t_end, dt) is not None and exact_steps(0.0, t_start, dt) == before:
        return t_start, t_end, dt, steps
    start, end, step = map(as_meant, (t_start, t_end, dt))
    if exact_steps(start, end, step) is not None and exact_steps(0.0, start, step) == before:
        return start, end, step, steps
    if before is not None and before + steps and is_single(t_start):
        start = before * (end / (before + steps))
    return (start, end, (end - start) / steps, steps) if steps else (end, end, step, 0)
