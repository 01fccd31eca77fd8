"""The pointwise kick, and the splitting schemes made of it."""

from typing import Any

from .compile import inline, routine
from .elementary import phase
from .iteration import Outcome
from .layout import FLOWS, FORCING, STATE, Space
from .transforms import clear, flow
from .vectors import abs2, dot, make_complex, times_i, total


@inline
def _angle(forcing: Any, u: Any, share: float, tilt: float, strength: float) -> Any:
    return share * (forcing.real + strength * abs2(u)) + tilt * forcing.imag


@routine
def kick(space: Space, share: float, tilt: float, strength: float) -> None:
    """Turn the phase by `share` of moment 0 and of the cubic term, and `tilt` of moment 1."""
    work = space.work
    for j in range(space.shape.blocks):
        work[STATE, j] = work[STATE, j] * phase(-_angle(work[FORCING, j], work[STATE, j], share, tilt, strength))


@routine
def unkick(space: Space, tangents: Space, share: float, tilt: float, strength: float) -> float:
    """Undo `kick`, add to the gradient of the phase field, and return that of `strength`."""
    work = space.work
    gradient = 0.0 * abs2(work[STATE, 0])
    for j in range(space.shape.blocks):
        u, d = work[STATE, j], tangents.work[STATE, j]
        turn, sensitivity = phase(_angle(work[FORCING, j], u, share, tilt, strength)), dot(d, u)
        work[STATE, j] = turn * u
        tangents.work[STATE, j] = turn * (d + 2 * share * strength * sensitivity * times_i(u))
        tangents.work[FORCING, j] += make_complex(share * sensitivity, tilt * sensitivity)
        gradient += sensitivity * abs2(u)
    return share * total(gradient)


def splitting(kicks: int) -> tuple[Any, Any]:
    """`step` and `unstep` of Strang splitting (one kick) or Gauss splitting (two)."""
    share = 1 / kicks

    @routine
    def step(space: Space, strength: float) -> Outcome:
        for index in range(kicks):
            flow(space, STATE, FLOWS + index, 1.0)
            kick(space, share, index - (kicks - 1) / 2, strength)
        flow(space, STATE, FLOWS + kicks, 1.0)
        return 0, 0.0

    @routine
    def unstep(space: Space, tangents: Space, strength: float) -> tuple[Outcome, float]:
        clear(tangents.work, FORCING, 0, space.shape.blocks)
        gradient = 0.0
        for index in range(kicks, -1, -1):
            if index < kicks:
                gradient += unkick(space, tangents, share, index - (kicks - 1) / 2, strength)
            flow(space, STATE, FLOWS + index, -1.0)
            flow(tangents, STATE, FLOWS + index, -1.0)
        return (0, 0.0), gradient

    return step, unstep
