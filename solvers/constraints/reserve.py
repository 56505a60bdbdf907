"""Reserve meets its requirements, or the shortage is paid for.

A demand curve is a sum of rows. Each asks for the requirement less the blocks before it, and its
shortfall costs what its block costs more than the one before. So their multipliers add up to the
requirement's price.
"""

import numpy as np
from scipy import sparse

from gridclear.market.case import Case, Floats, Ints
from gridclear.solvers.model.grid import Grid
from gridclear.solvers.model.names import DEMAND_CURVES, REQUIREMENTS, RESERVE
from gridclear.solvers.model.shared import Constraint, Rows


def spinning_reserve(case: Case, grid: Grid) -> Constraint | None:
    t = np.flatnonzero(case.reserve_mw)
    if not len(t):
        return None
    rows = _at_least(grid, grid.layout.reserve(t), case.reserve_mw[t], t)
    return Constraint(RESERVE, rows, violation_price=_shortage_price(case))


def firm_requirements(case: Case, grid: Grid) -> Constraint | None:
    """The part of each requirement that may not fall short."""
    rows, prices = _steps(case, grid, priced=False)
    return Constraint(REQUIREMENTS, rows) if len(prices) else None


def demand_curves(case: Case, grid: Grid) -> Constraint | None:
    rows, prices = _steps(case, grid, priced=True)
    return Constraint(DEMAND_CURVES, rows, violation_price=prices) if len(prices) else None


def _shortage_price(case: Case) -> float:
    return np.inf if case.reserve_shortage_price is None else case.reserve_shortage_price


def _at_least(grid: Grid, totals: Ints, mw: Floats, t: Ints) -> Rows:
    places = np.arange(len(t)), totals
    return Rows(sparse.csr_array((np.ones(len(t)), places), (len(t), grid.layout.size)), mw, t)


def _steps(case: Case, grid: Grid, *, priced: bool) -> tuple[Rows, Floats]:
    """The rows at which the price of a shortage rises by a finite or an infinite step."""
    steps = [np.zeros((3, 0))]
    for own, r in enumerate(grid.requirements.tolist()):
        _, size_mw, prices = case.reserves.demand_curves[r].T
        prices = np.append(prices, prices.max(initial=_shortage_price(case)))
        rises = np.diff(prices, prepend=0.0)
        steps.append(np.array([np.full(len(rises), own), np.append(0.0, size_mw.cumsum()), rises]))
    own_row, from_mw, rise = np.hstack(steps)
    requirement = own_row.astype(np.int64)
    needed_mw = case.reserves.required_mw[grid.requirements[requirement]].T - from_mw
    t, k = np.nonzero((needed_mw > 0) & (rise > 0) & ((rise < np.inf) == priced))
    return _at_least(grid, grid.layout.awards(t, requirement[k]), needed_mw[t, k], t), rise[k]
