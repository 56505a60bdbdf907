"""Offspring: a large change of a schedule, which gets trials of its own before it is judged.

Repair spoils the periods that such a change touches. Judged at once, it would nearly always lose to
a parent that has had many trials.
"""

import math

from gridclear.market.case import Floats
from gridclear.solvers.bfde.colony import Colony, Scratch
from gridclear.solvers.bfde.random_stream import below
from gridclear.solvers.bfde.repair import repair_outward
from gridclear.solvers.bfde.schedule import Guide, Model, copy_periods, merit, refresh, refresh_soc
from gridclear.solvers.bfde.selection import (
    cap_prices,
    emission_weight,
    excess_emission,
    same_charges,
)
from gridclear.solvers.bfde.switches import Window, add_difference, tumble
from gridclear.solvers.bfde.switching import Switching, clip_to_limits, read_commitment, switch
from gridclear.solvers.bfde.trial import try_change
from gridclear.solvers.run.jit import compiled, inlined

_WINDOWS_COMPARED = 6
_LONGEST_CROSSOVER = 0.5  # of the horizon
_EDGE = 2  # periods on either side of a seam, in which the offspring's trials begin
# An offspring gets batches of trials: one over all that changed, and then one at each seam. It gets
# another if it is close to its parent, or would catch up in so many batches like the last.
_BATCH = 3
_MAX_BATCHES = 10
_CLOSE = 0.1
_HOPE = 3.0
_CHEMOTAXIS_WORK = 15_000
_NOISE = 1e-6  # like `_CLOSE`, relative to the colony's tolerance
_MATCHING_ROUNDS = 2
_DRAW_WORK = 200


@inlined
def _excess(m: Model, c: Colony, a: Floats, b: Floats, window: Window) -> float:
    """By how much one schedule is worse than another."""
    weight = emission_weight(m, cap_prices(c.status[0]), excess_emission(m, b))
    total = 0.0
    for t in range(window[0], window[1] + 1):
        total += merit(m, a, t, weight) - merit(m, b, t, weight)
    return total


@inlined
def _between_equal_charges(m: Model, a: Floats, b: Floats, first: int, last: int) -> Window:
    """The window, widened until two schedules have the same states of charge at its ends."""
    while first > 0 and not same_charges(m, a, b, first - 1):
        first -= 1
    while last < len(a) - 1 and not same_charges(m, a, b, last):
        last += 1
    return first, last


@inlined
def _jump_mw(m: Model, x: Floats, t: int, before: int, after: int) -> float:
    """By how much it would break a ramp to go from one twin's power to another's in period t."""
    if not 0 < t < len(x):
        return 0.0
    step_mw = x[t, after] - x[t - 1, before]
    limits = m.unit_periods[t, after]
    return float(max(step_mw - limits.up, -step_mw - limits.down, 0.0))


@compiled
def _match_twins(m: Model, x: Floats, window: Window) -> None:
    """Identical units exchange their power in the window, where that suits their ramps better."""
    first, end = window[0], window[1] + 1
    for _ in range(_MATCHING_ROUNDS):
        for i in range(len(m.units)):
            j = m.units[i].next_twin
            while j > 0:
                kept_mw = _jump_mw(m, x, first, i, i) + _jump_mw(m, x, end, i, i)
                kept_mw += _jump_mw(m, x, first, j, j) + _jump_mw(m, x, end, j, j)
                swapped_mw = _jump_mw(m, x, first, i, j) + _jump_mw(m, x, end, j, i)
                swapped_mw += _jump_mw(m, x, first, j, i) + _jump_mw(m, x, end, i, j)
                for t in range(first, end if swapped_mw < kept_mw else first):
                    x[t, i], x[t, j] = x[t, j], x[t, i]
                j = m.units[j].next_twin


@compiled
def cross(m: Model, sw: Switching, c: Colony, s: Scratch, parent: Floats, donor: Floats) -> Window:
    """DE over a whole window: the offspring takes the donor's difference for all units at once.

    That keeps each period's balance. Of a few windows, it takes the one where the donor is best.
    """
    x = s.offspring
    periods = len(x)
    window = 0, -1
    lowest = c.status[0].tolerance
    for _ in range(_WINDOWS_COMPARED):
        length = 1 + below(c.stream, int(periods * _LONGEST_CROSSOVER) + 1)
        first = below(c.stream, periods + length - 1) - length + 1
        drawn = _between_equal_charges(
            m, parent, donor, max(first, 0), min(first + length, periods) - 1
        )
        excess = _excess(m, c, donor, parent, drawn)
        if excess < lowest and abs(excess) > _NOISE * c.status[0].tolerance:
            window = drawn
            lowest = excess
    c.status[0].work += _DRAW_WORK
    if window[1] < 0:
        return window
    read_commitment(sw, donor, s.donor_on)
    count, first, last = add_difference(sw.rules, s.rows, s.donor_on, s.rows.on, window)
    window = _between_equal_charges(m, parent, donor, min(first, window[0]), max(last, window[1]))
    for t in range(window[0], window[1] + 1):
        for i in range(len(m.units)):
            x[t, i] = donor[t, i]
    refresh_soc(m, x, window[0], window[1])
    _match_twins(m, x, window)
    return window if switch(m, sw, s.rows, x, count) else (0, -1)


@compiled
def start_or_stop(m: Model, sw: Switching, c: Colony, s: Scratch) -> Window:
    """Dispersal of the commitment: the offspring has one or two units switched over a window."""
    status = c.status[0]
    wanted = 1 + below(c.stream, 2)
    within = status.first, status.last
    count, first, last = tumble(sw.rules, s.rows, c.stream, within, wanted, status.tolerance, -1)
    status.work += _DRAW_WORK
    return (first, last) if count and switch(m, sw, s.rows, s.offspring, count) else (0, -1)


@compiled
def rear(
    m: Model,
    relaxed: Model,
    guide: Guide,
    c: Colony,
    s: Scratch,
    parent: Floats,
    changed: Window,
    has_seams: bool,
) -> bool:
    """Repairs the offspring, and gives it trials for as long as it may catch up with its parent.

    With `has_seams`, only the ends of the changed window need them. False if it cannot be repaired.
    """
    status = c.status[0]
    x = s.offspring
    horizon = 0, len(x) - 1
    first, last = clip_to_limits(m, x, changed)
    for t in range(len(x)):
        refresh(m, x, t)
    status.work += 2 * x.size
    first, last = repair_outward(m, x, c.stream, first, last, -1)
    if first < 0:
        return False
    copy_periods(x, s.trial, 0, horizon[1])
    behind = math.inf
    for _ in range(_MAX_BATCHES):
        for trial in range(_BATCH):
            within = max(first - 1, 0), min(last + 1, horizon[1])
            if has_seams and trial:
                seam = changed[0] if trial == 1 else changed[1] + 1
                within = max(seam - _EDGE, 0), min(seam + _EDGE - 1, horizon[1])
            try_change(m, relaxed, guide, c, s, x, within, _CHEMOTAXIS_WORK)
        before, behind = behind, _excess(m, c, x, parent, horizon)
        if behind <= 0 or behind > _HOPE * (before - behind) + _CLOSE * status.tolerance:
            break
    return True
