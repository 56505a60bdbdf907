"""The core of a unit commitment: the states that a search may change.

They are those with the lowest reduced costs at the Lagrangian prices. All others stay as they are
in a known commitment.
"""

from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.bfde.switches import Rules
from gridclear.solvers.model.on_off import on_off_kind
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.subproblem import PricingProblem
from gridclear.solvers.units.committable import Committable

EXACT_SHARE = 0.1  # of the gap: higher reduced costs need not be exact
_WITHOUT_RAMPS = 0.25  # what a state counts whose ramps cannot bind, as it adds no row to a program
# Each unit in the core has a table of all intervals. On a long horizon, that limits their number.
_MAX_INTERVALS = 50_000_000
_MIN_UNITS = 8


class Core(NamedTuple):
    problem: Problem  # in which only the core's units are still committable
    kind: Committable
    rules: Rules
    is_whole: bool  # whether it has every state that can change in a cheaper schedule

    def rows_of(self, on: Flags) -> Flags:
        """A commitment by period and unit, in the form of the search."""
        return on[:, self.kind.units].T.copy()

    def with_rows(self, rows: Flags) -> Problem:
        """The problem with its whole commitment fixed."""
        return self.kind.fixed(self.problem, rows.T)


def core_of(
    problem: Problem,
    pricing: PricingProblem,
    reduced_costs: Floats,
    on: Flags,
    gap: float,
    states: float,
) -> Core | None:
    """About so many states around the commitment `on`; None if none can change."""
    kind = on_off_kind(problem)
    if not isinstance(kind, Committable):
        return None
    on = on[:, kind.units]
    flip_costs = np.where(on, reduced_costs[0], reduced_costs[1])
    most_units = max(_MAX_INTERVALS // len(on) ** 2, _MIN_UNITS)
    flip_costs[:, np.argsort(flip_costs.min(axis=0), kind="stable")[most_units:]] = np.inf
    limits = problem.unit_periods[:, kind.units]
    has_ramps = np.minimum(limits["up"], limits["down"]) < limits["hi"] - limits["lo"]
    ranked = np.argsort(flip_costs, axis=None, kind="stable")
    counted = np.where(has_ramps, 1.0, _WITHOUT_RAMPS).ravel()[ranked].cumsum()
    threshold = flip_costs.ravel()[ranked[counted > states]].min(initial=gap)
    free = flip_costs <= threshold
    moves = free.any(axis=0)
    problem = kind.restricted(on & ~free, on | free).fixed(problem, on, ~moves)
    if not isinstance(rest := on_off_kind(problem), Committable):
        return None
    rules = Rules(
        rest.fleet,
        rest.interval_costs(pricing, EXACT_SHARE * gap),
        np.ascontiguousarray(np.argsort(~free[:, moves], axis=1, kind="stable")),
        free.sum(axis=1),
    )
    return Core(problem, rest, rules, threshold == gap)
