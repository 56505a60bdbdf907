"""Among the optimal schedules, picks the one that shares equal prices pro rata.

That is the minimum of Σ filled² / size over the tied blocks, on the optimal face. Linear terms
make a bid and an offer that tie trade all they can, and keep reluctant units near 0.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.tolerances import DUST_MW, EXACT_MW
from gridclear.solvers.programs.certificate import reduced_costs
from gridclear.solvers.programs.formulation import Formulation
from gridclear.solvers.programs.program import Program, Solution, UnsolvedError
from gridclear.solvers.programs.quadratic import solve

# A reduced cost or a dual under this share of its terms, or of a typical price, is a tie.
_TIE_SHARE = 1e-12
# An offer's level runs from 0 to 1 as it fills, and a bid's from this up: so bids fill first.
_BID_LEVEL = 2.0
_LEVEL_RANGE, _BISECTIONS = 32.0, 62


def share_ties(model: Formulation, solution: Solution, run: Run) -> Floats:
    """The columns after sharing. Each tied block is filled to the same share, as far as allowed."""
    problem, program, (cell, s) = model.problem, model.program, model.pieces
    reduced, terms = reduced_costs(program, program.padded(solution))
    tied = np.abs(reduced) <= _TIE_SHARE * (terms + problem.price_scale)
    tied &= program.hi - program.lo > DUST_MW
    blocks, unit = tied[: len(cell)], cell % problem.shape[1]
    for name in ("c2", "ripple", "e2", "e_scale"):
        blocks &= s[name] == 0
    blocks &= ~np.isin(unit, problem.lossy)
    if np.bincount(cell[blocks] // problem.shape[1]).max(initial=0) < 2:
        return solution.z
    while (z := _shared(model, model.program.padded(solution), tied, run)) is not None:
        if not model.watch(z):
            return z
    return solution.z


def _shared(model: Formulation, solution: Solution, tied: Flags, run: Run) -> Floats | None:
    problem, program, (cell, s) = model.problem, model.program, model.pieces
    activity = program.activity(solution.z)
    priced = np.abs(solution.duals) > _TIE_SHARE * problem.price_scale
    face = replace(
        program,
        row_lo=np.where(priced, activity, np.minimum(program.row_lo, activity)),
        row_hi=np.where(priced, activity, np.maximum(program.row_hi, activity)),
    )
    face, _ = face.restricted(tied, solution.z)
    blocks = tied[: len(cell)]
    s, units = s.compress(blocks), problem.units[cell[blocks] % problem.shape[1]]
    size_mw = s["block_hi"] - s["block_lo"]
    filled = (model.sketch.origin_mw[blocks] - s["block_lo"]) / size_mw
    held_back = np.where(s["hi"] > 0, 1.0, -1.0) * units["reluctance"]
    level = np.where(units["row"] < 0, held_back, filled + _BID_LEVEL * units["buyer"])
    others = np.zeros(len(face.cost) - len(level))
    hessian = sparse.diags_array(np.append(1 / size_mw, others), format="csc")
    face = replace(face, cost=np.append(level, others), hessian=hessian)

    shared = solution.z[tied]
    share = problem.share[cell[blocks] % problem.shape[1]]
    shared[: len(level)] = _filled_evenly(face, cell[blocks] // problem.shape[1], share, shared)
    if face.row_excess(shared).max(initial=0.0) > EXACT_MW:
        try:
            found = solve(face, run)
        except UnsolvedError:
            return None
        if found is None or face.row_excess(found.z).max() > EXACT_MW:
            return None
        shared = found.z
    z = solution.z.copy()
    z[tied] = shared
    return z


def _filled_evenly(face: Program, period: Ints, share: Floats, before: Floats) -> Floats:
    """The optimum if only each period's sum had to stay, by bisection on its level."""
    assert face.hessian is not None
    blocks = slice(len(period))
    size_mw, needed_mw = (
        1 / face.hessian.diagonal()[blocks],
        np.bincount(period, share * before[blocks]),
    )
    level, step = np.zeros(len(needed_mw)), _LEVEL_RANGE
    for _ in range(_BISECTIONS):
        z = (share * level[period] - face.cost[blocks]) * size_mw
        z = np.clip(z, face.lo[blocks], face.hi[blocks])
        level += step * np.sign(needed_mw - np.bincount(period, share * z))
        step /= 2
    return np.asarray(z)
