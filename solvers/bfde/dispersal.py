"""Dispersal: units are thrown to where the prices would have them, or to other corners."""

from gridclear.solvers.bfde.colony import ELITE, Colony, Scratch, stir
from gridclear.solvers.bfde.corners import charged_cost, corners
from gridclear.solvers.bfde.guidance import promising_unit
from gridclear.solvers.bfde.randoms import below, uniform
from gridclear.solvers.bfde.repair import place
from gridclear.solvers.bfde.schedule import Guide, Model
from gridclear.solvers.model.jit import compiled

# A throw starts from the unit's own place, the best schedule's, or else from anywhere.
_FROM_OWN, _FROM_ELITE = 0.5, 0.25
_COMPARED = 16  # units, of which the one with most regret follows the prices
_LEAST_REGRET = 1e-6


@compiled
def disperse(m: Model, guide: Guide, c: Colony, s: Scratch, first: int, last: int) -> None:
    """Throws a unit or two to other corners, from where the best schedule has them."""
    x, stream = s.trial, c.stream
    rise = below(stream, 2) == 0
    for _ in range(1 + below(stream, 2)):
        i, draw = (
            promising_unit(guide, stream, first + below(stream, last - first + 1)),
            uniform(stream),
        )
        share, rise = uniform(stream), not rise
        for t in range(first, last + 1):
            cell = m.cells[t, i]
            mw = x[t, i] if draw < _FROM_OWN else c.schedules[ELITE, t, i]
            if draw > _FROM_OWN + _FROM_ELITE:
                mw = cell.lo + share * (cell.hi - cell.lo)
            down, up = corners(m.segments, cell, mw)
            place(m, x, t, i, up if rise else down)
        stir(c.status[0], s.stirred, stream, i)


@compiled
def follow_prices(m: Model, guide: Guide, c: Colony, s: Scratch, first: int, last: int) -> None:
    """Of a few units, sends the one that has most to gain to where it would choose to run."""
    x, status = s.trial, c.status[0]
    weight, chosen, most = m.emission_price + status.cap_price, -1, _LEAST_REGRET
    for _ in range(min(len(m.units), _COMPARED)):
        i, regret = below(c.stream, len(m.units)), 0.0
        for t in range(first, last + 1):
            cell, wish = m.cells[t, i], guide.best_mw[t, i]
            regret += charged_cost(m.segments, cell, x[t, i], weight)
            regret -= charged_cost(m.segments, cell, wish, weight)
            regret -= m.prices[t, i] * (x[t, i] - wish)
        if regret > most:
            chosen, most = i, regret
    if chosen >= 0:
        for t in range(first, last + 1):
            place(m, x, t, chosen, guide.best_mw[t, chosen])
        stir(status, s.stirred, c.stream, chosen)
