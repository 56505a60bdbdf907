"""Picks the published prices from all the optimal duals of a program."""

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats
from gridclear.solvers.convex.program import Program, Simplex, Solution, UnsolvedError
from gridclear.solvers.outcome import Prices
from gridclear.solvers.problem import DUST_MW
from gridclear.solvers.run import Run


def lowest_prices(program: Program, solution: Solution, periods: int, run: Run) -> Prices:
    """The optimal duals with the lowest sum of energy prices.

    A period with no lowest price gets its highest, and one with neither gets 0. What freedom
    is left goes to the lowest reserve and cap prices.
    """
    face, rows = _dual_face(program, solution)
    far = 1e3 * (
        1 + max(np.abs(face.lo[np.isfinite(face.lo)]).max(initial=0.0), _reach(program, solution))
    )
    lo, hi = np.maximum(face.lo, -far), np.minimum(face.hi, far)
    # Rows with room at the solver's own duals join only once they are broken.
    present = (
        face.row_excess(solution.duals[rows]) >= -0.01 * np.abs(solution.duals[:periods]).mean()
    )
    matrix = sparse.csr_array(face.matrix)
    near = Program(
        face.cost,
        lo,
        hi,
        sparse.csc_array(matrix[present]),
        face.row_lo[present],
        face.row_hi[present],
    )
    lp = Simplex(near, run)
    energy = np.arange(periods, dtype=np.int32)

    def lowest() -> Floats | None:
        while (found := lp.solve()) is not None:
            broken = (face.row_excess(found.z) > 0) & ~present
            if not broken.any():
                return found.z
            lp.add_rows(matrix[broken], face.row_lo[broken], face.row_hi[broken])
            present[broken] = True
        return None

    def best(cost: Floats) -> Floats:
        lp.set_costs(cost)
        if (y := lowest()) is None:
            raise UnsolvedError("no prices support the schedule")
        return y

    direction = np.ones(periods)
    duals, unset = solution.duals.copy(), np.zeros(periods, dtype=bool)
    try:
        y = best(direction)
        # Half way out is out: a price that is tied to one on the edge sits just short of it.
        while (runaway := (y[:periods] * direction < -far / (4 * periods)) & ~unset).any():
            neither = runaway & (direction < 0)
            for t in energy[neither]:
                lp.highs.changeColBounds(t, 0.0, 0.0)
                if lowest() is None:
                    lp.highs.changeColBounds(t, lo[t], hi[t])
            unset |= neither
            direction = np.where(unset, 0.0, np.where(runaway, -1.0, direction))
            y = best(direction)
        if rows[periods : 2 * periods + 1].any():
            total = float((direction * y[:periods]).sum())
            lp.add_rows(direction[None], np.array([-np.inf]), np.array([total]))
            y = best(np.append(np.zeros(periods), np.ones(rows[periods : 2 * periods + 1].sum())))
        duals[:] = 0.0
        duals[rows] = y
    except UnsolvedError:
        unset[:] = False  # the solver's own duals are optimal too
    return Prices(duals[: 2 * periods + 1], unset & (duals[:periods] == 0))


def _reach(program: Program, solution: Solution) -> float:
    """More than any price that the orders set, which is a sum of a few marginal costs a period."""
    largest = max(
        np.abs(program.gradient(solution.z)).max(initial=0.0), np.abs(solution.duals).max()
    )
    return float(largest)


def _dual_face(program: Program, solution: Solution) -> tuple[Program, Flags]:
    """The duals that complement the solution, as a program over those of the rows that bind.

    A column within dust of a bound counts as on it, so that dust never sets a price.
    """
    z, duals = solution
    activity = program.matrix @ z
    dust = DUST_MW + 1e-12 * np.abs(activity)
    equal = program.row_lo == program.row_hi
    may_rise = equal | (activity - program.row_lo <= dust)
    may_fall = equal | (program.row_hi - activity <= dust)
    # Wide enough to hold the solver's own duals, which are a little off.
    lo = np.where(may_fall, -np.inf, np.minimum(duals, 0.0))
    hi = np.where(may_rise, np.inf, np.maximum(duals, 0.0))
    rows = lo < hi
    rows[: int(np.argmin(equal))] = True
    gradient, earned = program.gradient(z), program.matrix.T @ duals
    at_least = np.where(z - program.lo <= DUST_MW, -np.inf, np.minimum(gradient, earned))
    at_most = np.where(program.hi - z <= DUST_MW, np.inf, np.maximum(gradient, earned))

    # Most columns touch one binding row, and only bound its dual.
    transposed = sparse.csr_array(program.matrix[rows].T)
    transposed.eliminate_zeros()
    lo, hi, touched = lo[rows], hi[rows], np.diff(transposed.indptr)
    single = touched == 1
    entry = transposed.indptr[:-1][single]
    ends = np.array([at_least[single], at_most[single]]) / transposed.data[entry]
    np.maximum.at(lo, transposed.indices[entry], ends.min(axis=0))
    np.minimum.at(hi, transposed.indices[entry], ends.max(axis=0))
    kept = (touched > 1) & (np.isfinite(at_least) | np.isfinite(at_most))
    matrix = sparse.csc_array(transposed[kept])
    return Program(
        np.zeros(len(lo)), lo, np.maximum(lo, hi), matrix, at_least[kept], at_most[kept]
    ), rows
