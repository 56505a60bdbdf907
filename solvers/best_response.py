"""Each unit's best response to the published prices, if it could only run less than it is told to.

The loss that it would avoid so is the one that the market chose for it, which make-whole covers.
"""

from dataclasses import replace

import numpy as np

from gridclear.market.audit.dispatch import Dispatch, FullDispatch
from gridclear.market.case import Case, Floats
from gridclear.market.settlement import ReservePrices
from gridclear.solvers.lagrange.dual import DualFunction
from gridclear.solvers.model.on_off import on_off_kind
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.subproblem import ON, POWER, TABLES
from gridclear.solvers.model.tolerances import FEASIBLE_MW
from gridclear.solvers.packing import pack
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import SolveOptions

# The dispatch itself must stay feasible, though it may violate a limit by its tolerance.
_MARGIN_MW = 3 * FEASIBLE_MW


def running_less(
    case: Case,
    dispatch: FullDispatch,
    prices: Floats,
    reserve_prices: ReservePrices,
    problem: Problem | None = None,
) -> Dispatch:
    """A `RunningLess` of the settlement. `problem` saves packing the case again."""
    problem = problem or pack(case)
    units = len(case.units.ids)
    accounts_mw = np.vstack([dispatch.mw, dispatch.storage_mw])
    mw = problem.pack(accounts_mw) * np.where(problem.units["buyer"], -1.0, 1.0)
    on = problem.pack(np.vstack([dispatch.on, np.ones(dispatch.storage_mw.shape, dtype=bool)]))
    if products := problem.products:
        problem = replace(problem, products=products.within(products.pack(dispatch.award_mw)))
    dual = DualFunction(problem, mw, Run(SolveOptions(threads=1), problem.hours))
    if kind := on_off_kind(problem):
        dual = dual.with_kind(kind.restricted(np.zeros_like(on[:, kind.units]), on[:, kind.units]))
    limits = dual.unit_periods.copy()
    limits["lo"] = np.where(mw < 0, mw - _MARGIN_MW, 0.0).clip(limits["lo"], limits["hi"])
    limits["hi"] = np.where(mw > 0, mw + _MARGIN_MW, 0.0).clip(limits["lo"], limits["hi"])
    paid = problem.shared.prices(np.zeros(0))._replace(
        reserve=reserve_prices.spinning.astype(float),
        awards=reserve_prices.requirements[problem.grid.requirements].T,
    )
    pricing = dual.pricing_at(paid, -problem.pack(prices), 0 * mw)
    paths, lower_bounds = dual.solve_pricing(pricing._replace(unit_periods=limits))
    # A unit with no such path, or with only the margin to gain, stays where it is.
    moves = (lower_bounds < np.inf) & (np.abs(paths[POWER] - mw) > 2 * _MARGIN_MW)
    own_mw = problem.case_mw(np.where(moves, paths[POWER], mw))
    own_on = problem.unpack(np.where(lower_bounds < np.inf, paths[ON] > 0, on))
    award_mw = None
    if products:
        kept_mw = products.pack(dispatch.award_mw)
        award_mw = products.unpack(np.where(lower_bounds < np.inf, paths[TABLES:], kept_mw))
    return Dispatch(own_mw[:units], own_on[:units], own_mw[units:], award_mw=award_mw)
