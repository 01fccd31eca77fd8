"""All that a leg is differentiable in, besides its first state.

Each tensor's axis 0 has size 1 or `batch`, and its name is one of these kinds and a key:

    coefficient NAME   (batch, ...): of `Equation.coefficients`
    table NAME         (batch, ..., n): of `Scheme.tables`, for each mode
    amplitude INDEX    (batch, ...): `Noise.amplitude`, for each noise
    drive NAME         (batch, 1 or steps, moments, ...): the Legendre moments over dt of `Equation.drives`
    draws INDEX        (batch, steps, moments * copies, channels): of a recorded path, or drawn for one step
"""

from torch import Tensor

Inputs = dict[str, Tensor]
COEFFICIENT, TABLE, AMPLITUDE, DRIVE, DRAWS = "coefficient ", "table ", "amplitude ", "drive ", "draws "


def of_kind(inputs: Inputs, kind: str) -> Inputs:
    """By their keys."""
    return {name.removeprefix(kind): x for name, x in inputs.items() if name.startswith(kind)}


def has_steps(name: str) -> bool:
    return name.startswith((DRIVE, DRAWS))


def window(inputs: Inputs, begin: int, end: int) -> Inputs:
    """Views of the inputs of these steps."""
    return {name: x[:, begin:end] if has_steps(name) and x.shape[1] > 1 else x for name, x in inputs.items()}
