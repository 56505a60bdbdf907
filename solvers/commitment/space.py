"""The linear program that gives the cost of each commitment.

The program is the three-binary model with its binaries as parameters. It also has *boxes*. While a
box is open in a period, any shortfall or excess in that period's shared rows is traded at the
Lagrangian price, plus or minus the box's width. A narrow box smooths the costs, so that a search
can cross commitments that are infeasible. The widest is in effect a penalty.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridclear.market.case import Floats, Ints
from gridclear.solvers.bfde.core import Core
from gridclear.solvers.bfde.switches import Rules
from gridclear.solvers.commitment.hull import hull_pieces, near_their_price
from gridclear.solvers.lagrange.iterate import multiplier_scales
from gridclear.solvers.lp.model import QpModel
from gridclear.solvers.lp.program import Program
from gridclear.solvers.model.tolerances import ROUNDING
from gridclear.solvers.run import Run
from gridclear.solvers.simplex.presolve import presolved
from gridclear.solvers.simplex.state import Lp

_BOX_WIDTHS = (0.05, 0.25, 1.0, 3.0, 10.0)  # relative to the mean price
_PENALTY = 100.0  # the widest box, relative to the steepest cost or price
_LEAST_MEAN_PRICE = 0.01  # relative to a typical marginal cost
BOXES = len(_BOX_WIDTHS) + 1
# Above so many pieces, those further than this share of a typical price from theirs are left out.
_MANY_PIECES = 20_000
_PRICE_MARGIN = 0.1


class Space(NamedTuple):
    lp: Lp
    rules: Rules
    binaries: Ints  # the parameters for on, start and stop, by unit and period; -1 if fixed
    boxes: Ints  # the parameter that opens each box in each period, and then over the horizon


def build_space(core: Core, duals: Floats, schedules: list[Floats], run: Run) -> Space:
    """Its program has room for these schedules, the first of which must be feasible."""
    problem, rest = core.problem, core.kind
    mw = schedules[0]
    # The search adds the costs of starts and stops itself.
    kinds = tuple(own.without_costs() if own is rest else own for own in problem.kinds)
    problem = replace(problem, kinds=kinds)
    pieces = hull_pieces(problem)
    if len(pieces.unit_period) > _MANY_PIECES:
        margin = _PRICE_MARGIN * problem.price_scale
        pieces = near_their_price(problem, pieces, duals, schedules, margin)
    run.check()
    model = QpModel(problem, pieces, mw)
    run.check()
    builder = model.builder
    program, boxes = _with_boxes(model, problem.shared.padded(duals))
    binaries = np.array([builder.on_columns, builder.starts, builder.stops])[:, :, rest.units]
    is_parameter = np.isin(np.arange(len(program.cost)), np.append(binaries, boxes))
    lp, variable = presolved(program, is_parameter)
    run.check()
    constant = lp.constant + float(builder.base_cost[builder.on_columns < 0].sum())
    parameters = np.ascontiguousarray(variable[binaries].T)
    return Space(lp._replace(constant=constant), core.rules, parameters, variable[boxes])


def _with_boxes(model: QpModel, duals: Floats) -> tuple[Program, Ints]:
    """Also the columns that open the boxes, by box and period."""
    problem = model.problem
    shared = problem.shared
    program = model.program
    matrix = program.block(slice(None), np.arange(len(program.cost)))
    matrix.data[np.abs(matrix.data) < ROUNDING] = 0.0
    matrix.eliminate_zeros()
    prices = np.abs(duals[shared.equality])
    mean_price = max(float(prices.mean()), _LEAST_MEAN_PRICE * problem.price_scale)
    widths = np.append(
        mean_price * np.array(_BOX_WIDTHS), _PENALTY * max(problem.steepest, prices.max())
    )
    widths = widths[:, None] * multiplier_scales(problem) / problem.price_scale
    costs = np.array([widths + duals, widths - duals])  # of buying and of selling
    useful = (costs < 0) | shared.equality
    useful[0] = True
    side, box, row = np.nonzero(useful)
    count = len(row)
    boxes = np.arange(BOXES * (problem.shape[0] + 1)).reshape(BOXES, -1)
    most = np.maximum(np.abs(shared.demand[row]), problem.hi.clip(0.0).sum(axis=1).max())
    own = np.arange(count)
    trades = sparse.csc_array(
        (1.0 - 2 * side, (model.first_shared + row, own)), (matrix.shape[0], count)
    )
    opens = sparse.csc_array((-most, (own, boxes[box, shared.period[row]])), (count, boxes.size))
    blocks: list[list[Any]] = [[matrix, trades, None], [None, sparse.eye_array(count), opens]]
    with_boxes = Program(
        np.r_[program.cost, costs[useful], np.zeros(boxes.size)],
        np.r_[program.lo, np.zeros(count + boxes.size)],
        np.r_[program.hi, most, np.ones(boxes.size)],
        sparse.block_array(blocks, format="csc"),
        np.r_[program.row_lo, np.full(count, -np.inf)],
        np.r_[program.row_hi, np.zeros(count)],
    )
    return with_boxes, len(program.cost) + count + boxes
