"""Elimination and dispersal: units go to their Lagrangian output, or to other breakpoints."""

from gridclear.solvers.bfde.breakpoints import breakpoints, charged_cost
from gridclear.solvers.bfde.colony import ELITE, Colony, Scratch, note_perturbed
from gridclear.solvers.bfde.guidance import promising_unit
from gridclear.solvers.bfde.random_stream import below, uniform
from gridclear.solvers.bfde.repair import place
from gridclear.solvers.bfde.schedule import Guide, Model
from gridclear.solvers.run.jit import compiled

# A throw starts from the unit's own place, the best schedule's, or else from anywhere.
_FROM_OWN = 0.5
_FROM_ELITE = 0.25
_COMPARED = 16  # units, of which the one with the highest reduced cost follows the prices
_MIN_REDUCED_COST = 1e-6


@compiled
def disperse(m: Model, guide: Guide, c: Colony, s: Scratch, first: int, last: int) -> None:
    """Throws a unit or two to other breakpoints."""
    x = s.trial
    stream = c.stream
    rise = below(stream, 2) == 0
    for _ in range(1 + below(stream, 2)):
        i = promising_unit(guide, stream, first + below(stream, last - first + 1))
        draw = uniform(stream)
        fraction = uniform(stream)
        rise = not rise
        for t in range(first, last + 1):
            limits = m.unit_periods[t, i]
            mw = x[t, i] if draw < _FROM_OWN else c.schedules[ELITE, t, i]
            if draw > _FROM_OWN + _FROM_ELITE:
                mw = limits.lo + fraction * (limits.hi - limits.lo)
            down, up = breakpoints(m.segments, limits, mw)
            place(m, x, t, i, up if rise else down)
        note_perturbed(c.status[0], s.perturbed, stream, i)


@compiled
def follow_prices(m: Model, guide: Guide, c: Colony, s: Scratch, first: int, last: int) -> None:
    """Of a few units, sends the one that has most to gain to its Lagrangian output."""
    x = s.trial
    status = c.status[0]
    weight = m.emission_price + status.cap_price
    chosen = -1
    most = _MIN_REDUCED_COST
    for _ in range(min(len(m.units), _COMPARED)):
        i = below(c.stream, len(m.units))
        reduced_cost = 0.0
        for t in range(first, last + 1):
            limits = m.unit_periods[t, i]
            wanted_mw = min(max(guide.best_mw[t, i], limits.lo), limits.hi)
            reduced_cost += charged_cost(m.segments, limits, x[t, i], weight)
            reduced_cost -= charged_cost(m.segments, limits, wanted_mw, weight)
            reduced_cost -= m.prices[t, i] * (x[t, i] - wanted_mw)
        if reduced_cost > most:
            chosen = i
            most = reduced_cost
    if chosen >= 0:
        for t in range(first, last + 1):
            place(m, x, t, chosen, guide.best_mw[t, chosen])
        note_perturbed(status, s.perturbed, c.stream, chosen)
