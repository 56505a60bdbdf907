"""Selection: the best period-by-period crossover of two schedules that keeps the ramps."""

import math

from gridclear.market.case import Floats, Ints
from gridclear.solvers.bfde.breakpoints import Record
from gridclear.solvers.bfde.schedule import (
    COST,
    EMISSION,
    TOTALS,
    Model,
    copy_periods,
    merit,
    side_column,
    soc_column,
)
from gridclear.solvers.model.tolerances import ZERO_MW
from gridclear.solvers.run.jit import compiled, inlined

_SAME_SOC_MW = 1e-11
_NOISE = 1e-11  # of a period's cost: a smaller gain does not replace the target
# Under a cap, emission has one price below it and a higher one above it.
CapPrices = tuple[float, float]


@compiled
def excess_emission(m: Model, x: Floats) -> float:
    """Emission above the cap; 0 when there is no cap."""
    if m.emission_cap == math.inf:
        return 0.0
    total = 0.0
    for t in range(len(x)):
        total += x[t, EMISSION]
    return total - m.emission_cap


@inlined
def cap_prices(status: Record) -> CapPrices:
    return status.cap_price / status.cap_kink, status.cap_price * status.cap_kink


@inlined
def emission_weight(m: Model, cap: CapPrices, excess: float) -> float:
    return m.emission_price + (cap[1] if excess > 0 else cap[0])


@inlined
def crossing_cost(cap: CapPrices, excess: float, change: float) -> float:
    """What `emission_weight` leaves out when a change carries emission across the cap."""
    crosses = (excess > 0) != (excess + change > 0)
    return (cap[1] - cap[0]) * abs(excess + change) if crosses else 0.0


@inlined
def same_charges(m: Model, a: Floats, b: Floats, t: int) -> bool:
    """Whether two schedules end a period with the same states of charge."""
    same = True
    for storage in m.storages:
        k = soc_column(m, storage.unit)
        same &= abs(a[t, k] - b[t, k]) <= _SAME_SOC_MW
    return same


@inlined
def _joins(m: Model, before: Floats, after: Floats, t: int) -> bool:
    for k in range(side_column(m, m.needs.shape[1]) + len(m.storages), after.shape[1] - TOTALS):
        if before[t - 1, k] != after[t - 1, k] or before[t, k] != after[t, k]:
            return False  # a unit is on in one and off in the other
    for i in range(len(m.units)):
        step = after[t, i] - before[t - 1, i]
        limits = m.unit_periods[t, i]
        if step > limits.up + ZERO_MW or -step > limits.down + ZERO_MW:
            return False
        if limits.reserve_ramp < math.inf and before[t - 1, i] != after[t - 1, i]:
            return False
    return same_charges(m, before, after, t - 1)


@compiled
def select(
    m: Model,
    target: Floats,
    trial: Floats,
    crossovers: Ints,
    window: tuple[int, int],
    cap: CapPrices,
    crosses: bool,
) -> float:
    """Takes the trial's better periods into the target, and returns the gain in merit.

    Outside the window the two are equal. Unless it `crosses`, it takes all of the window or none.
    """
    first, last = window
    excess = excess_emission(m, target)
    weight = emission_weight(m, cap, excess)
    kept = taken = 0.0
    for t in range(first, last + 1):
        change = merit(m, trial, t, weight) - merit(m, target, t, weight)
        noise = _NOISE * (1 + abs(target[t, COST]))
        change = noise if abs(change) < noise else change
        crossovers[t] = 0
        if crosses and taken < kept and _joins(m, trial, target, t):
            kept = taken
            crossovers[t] = 1
        elif crosses and kept < taken and _joins(m, target, trial, t):
            taken = kept
            crossovers[t] = -1
        taken += change
    if min(kept, taken) >= 0:
        return 0.0
    on_trial = taken < kept
    gain = 0.0
    emission = 0.0
    for t in range(last, first - 1, -1):
        switch = crossovers[t]
        crossovers[t] = on_trial
        if on_trial:
            gain += merit(m, target, t, weight) - merit(m, trial, t, weight)
            emission += trial[t, EMISSION] - target[t, EMISSION]
        on_trial = switch > 0 if switch else on_trial
    crossing = crossing_cost(cap, excess, emission)
    if crossing + min(kept, taken) >= 0:
        return 0.0
    for t in range(first, last + 1):
        if crossovers[t]:
            copy_periods(trial, target, t, t)
    return gain - crossing
