"""Reproduction: differential evolution crosses a few units of a trial with a mutant."""

from gridclear.market.case import Floats
from gridclear.solvers.bfde.colony import (
    ELITE,
    FIRST_BACTERIUM,
    MIGRANT,
    STRATEGIES,
    Colony,
    Scratch,
    stir,
)
from gridclear.solvers.bfde.corners import MOVED_MW
from gridclear.solvers.bfde.randoms import Stream, below, uniform
from gridclear.solvers.bfde.repair import place
from gridclear.solvers.bfde.schedule import Model
from gridclear.solvers.model.jit import compiled, inlined

DE_RAND, DE_BEST, DE_RAND_TO_BEST = range(STRATEGIES)
# Every strategy is drawn with at least this share of all success, so that none dies out.
_FLOOR_SHARE, _FLOOR_AT_FIRST = 0.1, 1e-9
_MEMORY = 0.01  # the weight of one trial in a strategy's success
_WHOLE_DIFFERENCES = 0.5  # they keep a unit on its lattice of valve points
_SKIPPED, _MOST_CROSSED = 0.3, 4  # units; a change of more rarely survives selection


@inlined
def credit(success: Floats, strategy: int, gained: bool) -> None:
    success[strategy] += _MEMORY * (gained - success[strategy])


@inlined
def draw_strategy(success: Floats, stream: Stream) -> int:
    """Each strategy in proportion to its recent success."""
    floor = _FLOOR_SHARE * (success[0] + success[1] + success[2]) + _FLOOR_AT_FIRST
    draw = uniform(stream) * (success[0] + success[1] + success[2] + 3 * floor)
    return int((draw > success[0] + floor) + (draw > success[0] + success[1] + 2 * floor))


@compiled
def reproduce(m: Model, c: Colony, s: Scratch, strategy: int, first: int, last: int) -> None:
    """Crosses some units over the window with a DE mutant."""
    status, x, stream, units = c.status[0], s.trial, c.stream, len(m.units)
    donors = FIRST_BACTERIUM + status.born - MIGRANT
    base = c.schedules[ELITE if strategy == DE_BEST else MIGRANT + below(stream, donors)]
    plus = c.schedules[ELITE if strategy == DE_RAND_TO_BEST else MIGRANT + below(stream, donors)]
    minus = c.schedules[MIGRANT + below(stream, donors)]
    scale = 1.0 if uniform(stream) < _WHOLE_DIFFERENCES else uniform(stream)
    i, stride, wanted = (
        below(stream, units),
        1 if below(stream, 2) else units - 1,
        1 + below(stream, _MOST_CROSSED),
    )
    for _ in range(units):
        i, crossed = (i + stride) % units, False
        if uniform(stream) < _SKIPPED:
            continue
        for t in range(first, last + 1):
            mw = base[t, i] + scale * (plus[t, i] - minus[t, i])
            if abs(mw - x[t, i]) > MOVED_MW:
                place(m, x, t, i, mw)
                crossed = True
        if crossed:
            stir(status, s.stirred, stream, i)
            if status.stirred >= wanted:
                break
