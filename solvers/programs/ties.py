"""Among the optimal schedules, picks the one that shares equal prices pro rata.

That is the minimum of Σ filled² / size over the tied blocks, on the optimal face. Linear terms
make a bid and an offer that tie trade all they can, and keep reluctant units near 0.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.tolerances import DUST_MW, EXACT_MW
from gridclear.solvers.programs.barrier import solve_by_barrier, suits_barrier
from gridclear.solvers.programs.certificate import reduced_costs
from gridclear.solvers.programs.formulation import Formulation
from gridclear.solvers.programs.freedom import MANY_UNKNOWNS, free_columns
from gridclear.solvers.programs.linear import refined, solve_linear
from gridclear.solvers.programs.places import Places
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
    if Places.of(model) and min(tied.sum(), model.first_shared) >= MANY_UNKNOWNS:
        held = _priced(model, solution) | (program.row_lo == program.row_hi)
        tied[np.flatnonzero(tied)] = free_columns(program.block(held, tied))
    blocks, unit = tied[: len(cell)], cell % problem.shape[1]
    for name in ("c2", "ripple", "e2", "e_scale"):
        blocks &= s[name] == 0
    blocks &= ~np.isin(unit, problem.lossy)
    if np.bincount(cell[blocks] // problem.shape[1]).max(initial=0) < 2:
        return solution.z
    try:
        while model.watch(z := _shared(model, model.program.padded(solution), tied, run)):
            continue
    except UnsolvedError:
        return solution.z
    return solution.z if model.both_ways(z).sum() > model.both_ways(solution.z).sum() else z


def _priced(model: Formulation, solution: Solution) -> Flags:
    return np.abs(solution.duals) > _TIE_SHARE * model.problem.price_scale


def _shared(model: Formulation, solution: Solution, tied: Flags, run: Run) -> Floats:
    problem, program, (cell, s) = model.problem, model.program, model.pieces
    activity = program.activity(solution.z)
    priced = _priced(model, solution)
    face = replace(
        program,
        row_lo=np.where(priced, activity, np.minimum(program.row_lo, activity)),
        row_hi=np.where(priced, activity, np.maximum(program.row_hi, activity)),
    )
    face, rows = face.restricted(tied, solution.z)
    blocks = tied[: len(cell)]
    s, units = s.compress(blocks), problem.units[cell[blocks] % problem.shape[1]]
    size_mw = s["block_hi"] - s["block_lo"]
    filled = (model.sketch.origin_mw[blocks] - s["block_lo"]) / size_mw
    held_back = np.where(s["hi"] > 0, 1.0, -1.0) * units["reluctance"]
    level = np.where(units["reluctance"] > 0, held_back, filled + _BID_LEVEL * units["buyer"])
    link = units["from_bus"] >= 0
    others = np.zeros(len(face.cost) - len(level))
    hessian = sparse.diags_array(np.append(~link / size_mw, others), format="csc")
    face = replace(face, cost=np.append(level * ~link, others), hessian=hessian)

    shared, ordinary = solution.z[tied], np.flatnonzero(~link)
    period, unit = np.divmod(cell[blocks][ordinary], problem.shape[1])
    shared[ordinary] = _filled_evenly(face, ordinary, period, problem.share[unit], shared[ordinary])
    if face.row_excess(shared).max(initial=0.0) > EXACT_MW:
        places = Places.of(model)
        shared = _held_back(face, places and places.restricted(tied, rows), run)
    if link.any():
        # With the injections settled, links carry as little as they can.
        carrying = np.append(link, others > 0)
        flows = replace(
            face, cost=np.append(np.where(s["hi"] > 0, 1.0, -1.0), others), hessian=None
        )
        if found := solve_linear(flows.restricted(carrying, shared)[0], run):
            shared[carrying] = found.z
    z = solution.z.copy()
    z[tied] = shared
    return z


def _filled_evenly(
    face: Program, blocks: Ints, period: Ints, share: Floats, before: Floats
) -> Floats:
    """The optimum if only each period's sum had to stay, by bisection on its level."""
    assert face.hessian is not None
    size_mw, needed_mw = 1 / face.hessian.diagonal()[blocks], np.bincount(period, share * before)
    cost, lo, hi = face.cost[blocks], face.lo[blocks], face.hi[blocks]
    level, step = np.zeros(len(needed_mw)), _LEVEL_RANGE
    for _ in range(_BISECTIONS):
        z = np.clip((share * level[period] - cost) * size_mw, lo, hi)
        level += step * np.sign(needed_mw - np.bincount(period, share * z))
        step /= 2
    return np.asarray(z)


def _held_back(face: Program, places: Places | None, run: Run) -> Floats:
    """The optimum under all rows. An interior point's last digits are mended by the simplex."""
    found = None
    if places and suits_barrier(face, places):
        with suppress(UnsolvedError):
            found = solve_by_barrier(face, places, np.zeros(len(face.row_lo)), run)
    found = found or solve(face, run)
    if found is not None and face.row_excess(found.z).max() > EXACT_MW / 10:
        plain = replace(face, cost=0 * face.cost, hessian=None)
        found = refined(plain, Solution(found.z, 0 * found.duals), run)
    if found is None or face.row_excess(found.z).max() > EXACT_MW:
        raise UnsolvedError("the tie cannot be shared")
    return found.z
