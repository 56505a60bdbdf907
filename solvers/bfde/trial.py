"""A trial: a few units are perturbed, repaired and improved, and the better periods are kept."""

from gridclear.market.case import Floats
from gridclear.solvers.bfde.chemotaxis import chemotaxis
from gridclear.solvers.bfde.colony import Colony, Scratch
from gridclear.solvers.bfde.dispersal import disperse, follow_prices
from gridclear.solvers.bfde.random_stream import below, uniform
from gridclear.solvers.bfde.repair import repair_outward
from gridclear.solvers.bfde.reproduction import credit, draw_strategy, reproduce
from gridclear.solvers.bfde.schedule import Guide, Model, copy_periods
from gridclear.solvers.bfde.selection import cap_prices, select
from gridclear.solvers.bfde.shifting import make_up
from gridclear.solvers.bfde.swim import LONGEST_WINDOW
from gridclear.solvers.bfde.switches import Window
from gridclear.solvers.run.jit import compiled

# Shares of the trials. Those that begin with no change are chemotaxis alone.
_REPRODUCE = 0.45
_CHANGED = 0.9
_SHIFTS = 0.8  # where there is storage
_BY_PRICES = 0.7  # of the dispersals
# This share of the changes may span more than a short window of periods.
_LONG_CHANGES = 0.15
_SHORT_WINDOW = 4
_PERIOD_WORK = 20  # what a period of a trial counts as besides its units, by its time


@compiled
def _change(m: Model, guide: Guide, c: Colony, s: Scratch, within: Window) -> tuple[int, int, int]:
    """Reproduction or dispersal over a random window. Returns it, and DE's strategy or -1."""
    status = c.status[0]
    stream = c.stream
    length = 1 + below(stream, LONGEST_WINDOW if uniform(stream) < _LONG_CHANGES else _SHORT_WINDOW)
    first = within[0] + below(stream, within[1] - within[0] + length) - length + 1
    first, last = max(first, within[0]), min(first + length - 1, within[1])
    strategy = -1
    draw = uniform(stream)
    if status.reproduction and status.bacteria > 1 and draw < _REPRODUCE:
        strategy = draw_strategy(status.success, stream)
        reproduce(m, c, s, strategy, first, last)
    if status.dispersal and status.perturbed == 0 and draw < _CHANGED:
        if uniform(stream) < _BY_PRICES:
            follow_prices(m, guide, c, s, first, last)
        if status.perturbed == 0:
            disperse(m, guide, c, s, first, last)
    return first, last, strategy


@compiled
def try_change(
    m: Model,
    relaxed: Model,
    guide: Guide,
    c: Colony,
    s: Scratch,
    target: Floats,
    within: Window,
    max_work: int,
) -> None:
    """One trial. `s.trial` equals the target before and after. `max_work` limits its chemotaxis."""
    status = c.status[0]
    end_of_day = len(target) - 1
    shifts = len(relaxed.storages) > 0 and uniform(c.stream) < _SHIFTS
    status.perturbed = 0
    model = relaxed if shifts else m
    begin, end, strategy = _change(model, guide, c, s, within)
    first, last = begin, end
    for turn in range(1 + shifts):
        if turn:
            model = m
            begin = make_up(m, s.trial, c.stream, relaxed.storages[0], first, last)
            end = begin
            status.perturbed = 0
        if begin >= 0:
            begin, end = repair_outward(
                model, s.trial, c.stream, begin, end, s.perturbed[0] if status.perturbed else -1
            )
            first = min(first, max(begin - 1, 0) if begin >= 0 else -1 - begin)
            last = max(last, min(end + 1 + m.ramps_limit_reserve, end_of_day))
        if begin < 0:
            break
        if status.chemotaxis:
            chemotaxis(
                model, guide, c, s, target, max(begin - 1, 0), min(end + 1, end_of_day), max_work
            )
    if begin >= 0:
        gain = select(m, target, s.trial, s.crossovers, (first, last), cap_prices(status), True)
        if strategy >= 0:
            credit(status.success, strategy, gain > 0)
    copy_periods(target, s.trial, first, last)
    status.work += (last - first + 1) * (_PERIOD_WORK + len(m.units))
