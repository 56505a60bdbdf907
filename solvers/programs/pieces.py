"""Chooses the smooth ranges of power that a program may move each cell through."""

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.model.curves import cost_at, emission_at
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import SEGMENT, Pieces
from gridclear.solvers.model.tolerances import DUST_MW, FEASIBLE_MW, TINY

# Two pieces that meet have one value, or one slope, if they differ by no more than this share.
_SAME = 1e-9


def whole_cells(problem: Problem, chosen: Flags) -> Pieces:
    """Every segment of the chosen cells, within their limits."""
    return _within_limits(problem, problem.cell_segments(np.flatnonzero(chosen)))


def _within_limits(problem: Problem, pieces: Pieces) -> Pieces:
    cell, s = pieces
    lo, hi = problem.lo.ravel()[cell], problem.hi.ravel()[cell]
    reachable = (s["lo"] <= hi + DUST_MW) & (s["hi"] >= lo - DUST_MW)
    s["lo"], s["hi"] = np.clip(lo, s["lo"], s["hi"]), np.clip(hi, s["lo"], s["hi"])
    return cut_at_bends(problem, pieces.where(reachable))


def cut_at_bends(problem: Problem, pieces: Pieces) -> Pieces:
    """Reserve bends where a cell's headroom falls below its limit."""
    if not problem.reserve_mw.any():
        return pieces
    bend_mw = (problem.cells["top"] - problem.cells["reserve_limit"]).ravel()[pieces.cell]
    return pieces.split(np.arange(len(bend_mw)), bend_mw)[0]


def end_to_end(problem: Problem, chosen: Flags) -> Pieces:
    """A convex stand-in for each chosen cell: the line through its ends, cut at reserve's bend."""
    cell, s = pieces = whole_cells(problem, chosen)
    first, last = s[pieces.first], s[pieces.last]
    cell, lo, hi = cell[pieces.first], first["lo"], last["hi"]
    line, width = np.zeros(len(cell), SEGMENT), np.maximum(hi - lo, DUST_MW)
    for constant, slope, low, high in (
        ("c0", "c1", cost_at(first, lo, 0.0, lo), cost_at(last, hi, 0.0, hi)),
        ("e0", "e1", emission_at(first, lo), emission_at(last, hi)),
    ):
        line[slope] = (high.value - low.value) / width
        line[constant] = low.value - line[slope] * lo
    cells = problem.cells.ravel()[cell]
    line["block_lo"], line["block_hi"] = lo, hi
    upper = line.copy()
    line["lo"], upper["hi"] = lo, hi
    line["hi"] = upper["lo"] = np.clip(cells["top"] - cells["reserve_limit"], lo, hi)
    return Pieces(cell, line).joined(Pieces(cell, upper).where(upper["hi"] > upper["lo"]))


def straightened(pieces: Pieces) -> Pieces:
    """Each piece without ripple as its chord. Slopes come from formulas, so none loses digits."""
    cell, s = pieces
    lo, hi, line = s["lo"], s["hi"], s.copy()
    rise = s["e_rate"] * (hi - lo)
    growth = s["e_rate"] * np.where(
        rise != 0, np.expm1(rise) / np.where(rise != 0, rise, TINY), 1.0
    )
    line["c1"] += s["c2"] * (lo + hi)
    line["c0"] -= s["c2"] * lo * hi
    line["e1"] += s["e2"] * (lo + hi) + s["e_scale"] * np.exp(s["e_rate"] * lo) * growth
    line["e0"] = emission_at(s, lo).value - line["e1"] * lo
    line["c2"] = line["e2"] = line["e_scale"] = line["e_rate"] = 0.0
    return Pieces(cell, line)


def around(problem: Problem, mw: Floats, prices: Floats) -> Pieces:
    """Convex cells whole; of the others, the one or two smooth pieces that touch `mw`.

    `prices` are the cells' own, and choose between two sides.
    """
    cell, s = whole_cells(problem, ~problem.convex)
    p = mw.ravel()[cell]
    touching = Pieces(cell, s).where((s["lo"] - DUST_MW <= p) & (p <= s["hi"] + DUST_MW))
    local = _convex_sides(problem, _arches(touching, mw), mw, prices)
    return whole_cells(problem, problem.convex).joined(local)


def _arches(pieces: Pieces, mw: Floats) -> Pieces:
    """Narrows rippled segments to the arch that holds `mw`, or the two that meet there."""
    cell, s = pieces
    rippled, p = s["ripple"] != 0, mw.ravel()[cell]
    rate = np.where(rippled, s["rate"], 1.0)
    sides, arches = [], []
    for nudge in (-DUST_MW, DUST_MW):
        arch = np.floor(rate * (np.clip(p + nudge, s["lo"], s["hi"]) - s["origin"]))
        side = s.copy()
        for end, edge in (("lo", arch), ("hi", arch + 1)):
            side[end] = np.where(
                rippled, np.clip(s["origin"] + edge / rate, s["lo"], s["hi"]), s[end]
            )
        sides.append(side)
        arches.append(arch)
    second = rippled & (arches[0] != arches[1])
    return Pieces(cell, sides[0]).joined(Pieces(cell, sides[1]).where(second))


def _convex_sides(problem: Problem, pieces: Pieces, mw: Floats, prices: Floats) -> Pieces:
    """Where two pieces meet in a jump or a concave kink, keeps the more promising one."""
    cell, s = pieces
    p = np.clip(mw.ravel()[cell], s["lo"], s["hi"])
    value, slope, _ = cost_at(s, p, problem.emission_price, (s["lo"] + s["hi"]) / 2)
    lowest = np.full(mw.size, np.inf)
    np.minimum.at(lowest, cell, value)
    kept = value <= lowest[cell] + _SAME * np.abs(value) + FEASIBLE_MW * np.abs(slope)
    wide = kept & (s["hi"] - s["lo"] > DUST_MW)
    kept &= wide | (np.bincount(cell, wide, mw.size) == 0)[cell]
    pieces, slope = pieces.where(kept), slope[kept]
    cell = pieces.cell
    left = np.flatnonzero((cell[1:] == cell[:-1]) & (slope[:-1] > slope[1:] + _SAME))
    rises = prices.ravel()[cell[left]] > (slope[left] + slope[left + 1]) / 2
    kept = np.ones(len(cell), dtype=bool)
    kept[np.where(rises, left, left + 1)] = False
    return pieces.where(kept)
