"""Pro-rata tie-breaking: among the optimal schedules, picks the one that shares equal prices.

That is the minimum of Σ filled² / size over the tied blocks, on the optimal face. Linear terms make
a bid and an offer that tie trade all they can, and keep units with a tie priority near 0.

Source for the rule: `set_tie_break_constraints` in nempy.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.lp.backends import has_block_structure, solve_part
from gridclear.solvers.lp.certificate import reduced_costs
from gridclear.solvers.lp.model import QpModel
from gridclear.solvers.lp.null_space import MANY_UNKNOWNS, free_columns
from gridclear.solvers.lp.program import Program, Solution, UnsolvedError
from gridclear.solvers.lp.refinement import refined, solve_linear
from gridclear.solvers.model.tolerances import EXACT_MW, ZERO_MW
from gridclear.solvers.run import Run

# A reduced cost or a dual under this, relative to its terms or to a typical price, is a tie.
TIE_TOLERANCE = 1e-12
# An offer's fill runs from 0 to 1, and a bid's from this up, so that bids fill first.
_BID_FILL = 2.0
_FILL_RANGE = 32.0
_BISECTIONS = 62


def share_ties(model: QpModel, solution: Solution, run: Run) -> Floats:
    """The columns after sharing. Each tied block is filled to the same share, as far as allowed."""
    problem = model.problem
    program = model.program
    unit_period, s = model.pieces
    reduced, terms = reduced_costs(program, program.padded(solution))
    tied = np.abs(reduced) <= TIE_TOLERANCE * (terms + problem.price_scale)
    tied &= program.hi - program.lo > ZERO_MW
    if has_block_structure(model) and min(tied.sum(), model.first_shared) >= MANY_UNKNOWNS:
        active = _priced(model, solution) | (program.row_lo == program.row_hi)
        tied[np.flatnonzero(tied)] = free_columns(program.block(active, tied))
    blocks = tied[: len(unit_period)]
    unit = unit_period % problem.shape[1]
    for name in ("c2", "valve", "e2", "e_scale"):
        blocks &= s[name] == 0
    blocks &= ~np.isin(unit, problem.lossy)
    if np.bincount(unit_period[blocks] // problem.shape[1]).max(initial=0) < 2:
        return solution.z
    try:
        while model.separate(z := _pro_rata(model, model.program.padded(solution), tied, run)):
            continue
    except UnsolvedError:
        return solution.z
    return (
        solution.z
        if model.charging_and_discharging(z).sum()
        > model.charging_and_discharging(solution.z).sum()
        else z
    )


def _priced(model: QpModel, solution: Solution) -> Flags:
    return np.abs(solution.duals) > TIE_TOLERANCE * model.problem.price_scale


def optimal_face(program: Program, z: Floats, tied: Flags, priced: Flags) -> tuple[Program, Flags]:
    """The program over the tied columns, with the priced rows held; and the rows that it keeps."""
    activity = program.activity(z)
    face = replace(
        program,
        row_lo=np.where(priced, activity, np.minimum(program.row_lo, activity)),
        row_hi=np.where(priced, activity, np.maximum(program.row_hi, activity)),
    )
    return face.restricted(tied, z)


def _pro_rata(model: QpModel, solution: Solution, tied: Flags, run: Run) -> Floats:
    problem = model.problem
    unit_period, s = model.pieces
    face, rows = optimal_face(model.program, solution.z, tied, _priced(model, solution))
    blocks = tied[: len(unit_period)]
    s = s.compress(blocks)
    units = problem.units[unit_period[blocks] % problem.shape[1]]
    size_mw = s["block_hi"] - s["block_lo"]
    filled = (model.builder.origin_mw[blocks] - s["block_lo"]) / size_mw
    priority = np.where(s["hi"] > 0, 1.0, -1.0) * units["tie_priority"]
    fill = np.where(units["tie_priority"] > 0, priority, filled + _BID_FILL * units["buyer"])
    link = units["from_bus"] >= 0
    others = np.zeros(len(face.cost) - len(fill))
    hessian = sparse.diags_array(np.append(~link / size_mw, others), format="csc")
    face = replace(face, cost=np.append(fill * ~link, others), hessian=hessian)

    filled_mw = solution.z[tied]
    ordinary = np.flatnonzero(~link)
    period, unit = np.divmod(unit_period[blocks][ordinary], problem.shape[1])
    filled_mw[ordinary] = _filled_evenly(
        face, ordinary, period, problem.delivery_factor[unit], filled_mw[ordinary]
    )
    if face.row_excess(filled_mw).max(initial=0.0) > EXACT_MW:
        filled_mw = made_exact(face, solve_part(model, face, tied, rows, run), run)
    if link.any():
        # With the injections fixed, links carry as little as they can.
        carrying = np.append(link, others > 0)
        flows = replace(
            face, cost=np.append(np.where(s["hi"] > 0, 1.0, -1.0), others), hessian=None
        )
        if found := solve_linear(flows.restricted(carrying, filled_mw)[0], run):
            filled_mw[carrying] = found.z
    z = solution.z.copy()
    z[tied] = filled_mw
    return z


def _filled_evenly(
    face: Program, blocks: Ints, period: Ints, delivery_factor: Floats, before: Floats
) -> Floats:
    """The optimum if only each period's sum had to stay, by bisection on the common fill."""
    assert face.hessian is not None
    size_mw = 1 / face.hessian.diagonal()[blocks]
    needed_mw = np.bincount(period, delivery_factor * before)
    cost = face.cost[blocks]
    lo = face.lo[blocks]
    hi = face.hi[blocks]
    fill = np.zeros(len(needed_mw))
    step = _FILL_RANGE
    for _ in range(_BISECTIONS):
        z = np.clip((delivery_factor * fill[period] - cost) * size_mw, lo, hi)
        fill += step * np.sign(needed_mw - np.bincount(period, delivery_factor * z))
        step /= 2
    return np.asarray(z)


def made_exact(face: Program, found: Solution | None, run: Run) -> Floats:
    """The last digits of an interior point are repaired by the simplex method."""
    if found is not None and face.row_excess(found.z).max() > EXACT_MW / 10:
        plain = replace(face, cost=0 * face.cost, hessian=None)
        found = refined(plain, Solution(found.z, 0 * found.duals), run)
    if found is None or face.row_excess(found.z).max() > EXACT_MW:
        raise UnsolvedError("the tie cannot be shared")
    return found.z
