"""The resonance midpoint rule, forwards and backwards.

Every scheme's `unstep` takes the state back one step, and with it d = i g for the cotangent g. A symplectic map's
adjoint is the tangent of its inverse, so d is the tangent of STATE. `unstep` leaves the gradient of the phase field
in the tangents' FORCING, and returns the gradient of `strength` = lam dt with the outcome of the iteration.
"""

from typing import Any

from .compile import inline, routine
from .iteration import Outcome, cayley, differentiated, fixed_point, overlap, reflect, worse
from .layout import FLOWS, FORCING, RESOLVENT, RESULT, STAGE, STATE, Space
from .resonance import midpoint_integral
from .transforms import clear, flow
from .vectors import abs2, dot, make_complex, reciprocal, times_i


@inline
def _update(space: Space, strength: float, j: int) -> Any:
    work = space.work
    return work[RESOLVENT, j] * (work[STATE, j] - 0.5 * strength * times_i(work[RESULT, j]))


_solve, _solve_tangent = fixed_point(midpoint_integral, _update)


@inline
def _set_resolvent(space: Space, sign: float) -> None:
    for j in range(space.shape.blocks):
        half = 0.5 * sign * space.work[FORCING, j].real
        scale = reciprocal(1.0 + half * half)
        space.work[RESOLVENT, j] = make_complex(scale, -half * scale)


@inline
def _guess(space: Space, strength: float, sign: float) -> None:
    work = space.work
    for j in range(space.shape.blocks):
        u = work[STATE, j]
        work[STAGE, j] = cayley(u, sign * (work[FORCING, j].real + strength * abs2(u)))


@routine
def step(space: Space, strength: float) -> Outcome:
    _set_resolvent(space, 1.0)
    _guess(space, strength, 1.0)
    outcome = _solve(space, strength)
    reflect(space)
    flow(space, STATE, FLOWS, 1.0)
    return outcome


@routine
def unstep(space: Space, tangents: Space, strength: float) -> tuple[Outcome, float]:
    flow(space, STATE, FLOWS, -1.0)
    flow(tangents, STATE, FLOWS, -1.0)
    _set_resolvent(space, -1.0)
    clear(tangents.work, FORCING, 0, space.shape.blocks)
    dual = differentiated(space, tangents)
    _guess(space, strength, -1.0)
    _guess(dual, strength, -1.0)
    outcome = worse(_solve(space, -strength), _solve_tangent(space, dual, -strength))
    for j in range(space.shape.blocks):
        gradient = dot(tangents.work[STAGE, j], space.work[STAGE, j])
        tangents.work[FORCING, j] = make_complex(gradient, 0.0)
    reflect(space)
    reflect(tangents)
    return outcome, overlap(tangents, STAGE, space, RESULT)
