"""Differential evolution, DE/rand/1/bin, as in the three-unit paper (IJSET, 2013)."""

from gridclear.solvers.model.jit import compiled, kernel
from gridclear.solvers.model.segments import Records
from gridclear.solvers.papers.arguments import example
from gridclear.solvers.papers.operators import Swarm, anywhere, busy, evaluate, evolve, next_turn


@compiled
def _place_balanced(s: Swarm, i: int) -> None:
    """The paper starts from outputs that sum to the demand. All units use one share of room."""
    x, short_mw = s.x[i], s.model.periods[s.state[0].period].demand
    for d in range(len(x)):
        x[d] = anywhere(s, d)
        short_mw -= x[d]
    limit, room_mw = s.hi if short_mw > 0 else s.lo, 1e-9
    for d in range(len(x)):
        room_mw += abs(limit[d] - x[d])
    for d in range(len(x)):
        x[d] += (limit[d] - x[d]) * abs(short_mw) / room_mw
    s.fitness[i] = evaluate(s, x)


@kernel(example(__name__))
def advance(s: Swarm, parameters: Records) -> None:
    p, now = parameters[0], s.state[0]
    now.squared = p.penalty
    while busy(s):
        if now.iteration == 0:
            _place_balanced(s, now.member)
        else:
            evolve(s, now.member, p.f, p.cr, 0.0)
        next_turn(s, 1)
