"""Writes a non-convex market as a mixed-integer program whose costs lie below the true ones.

Each cost becomes a chain of straight pieces: chords of its concave terms, and tangents of its
convex ones. The program fills a convex chain in order by itself. Wherever the chain bends the other
way, jumps, or crosses a zone, a binary says that all before is full, or else all after is empty.
"""

from dataclasses import replace

import numpy as np

from gridclear.market.case import Flags, Floats, Ints, spans
from gridclear.solvers.model.curves import cost_at, emission_at
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import SEGMENT, Pieces, Records
from gridclear.solvers.model.tolerances import BORDER_MW, DUST_MW, ROUNDING
from gridclear.solvers.programs.formulation import Formulation
from gridclear.solvers.programs.pieces import cut_at_bends
from gridclear.solvers.programs.program import Program

_WHOLE = 1e-6  # a count this near a whole number is that number
_SAME = 1e-9  # the share within which two slopes, or two values at a border, are one


def arches(pieces: Pieces) -> Floats:
    """How many valve points each piece has."""
    return np.asarray(pieces.segments["rate"] * (pieces.segments["hi"] - pieces.segments["lo"]))


def cut(pieces: Pieces, cell: Ints, at_mw: Floats) -> Pieces:
    """With some cells' pieces cut at some powers, unless those are next to a border."""
    start = np.searchsorted(
        pieces.cell, np.arange(max(cell.max(initial=0), pieces.cell.max(initial=0)) + 2)
    )
    position, owner = spans(start, cell)
    s, at_mw = pieces.segments[owner], at_mw[position]
    inside = (s["lo"] + DUST_MW < at_mw) & (at_mw < s["hi"] - DUST_MW)
    return pieces.split(owner[inside], at_mw[inside])[0]


def smooth(pieces: Pieces, tangents: int) -> Pieces:
    """Cut at every valve point, and each other curve into so many parts."""
    s = pieces.segments
    curved = (s["c2"] != 0) | (s["e2"] != 0) | (s["e_scale"] != 0)
    counts = np.where(s["ripple"] != 0, np.ceil(arches(pieces)) + 1, curved * tangents).astype(
        np.int64
    )
    start = np.append(0, counts.cumsum())
    owner, place = spans(start, np.arange(len(s)))
    s, number = s[owner], place - start[owner]
    rate = np.where(s["ripple"] != 0, s["rate"], 1.0)
    valve_mw = s["origin"] + (np.floor(rate * (s["lo"] - s["origin"])) + 1 + number) / rate
    at_mw = np.where(
        s["ripple"] != 0, valve_mw, s["lo"] + (s["hi"] - s["lo"]) * number / max(tangents, 1)
    )
    inside = (s["lo"] + DUST_MW < at_mw) & (at_mw < s["hi"] - DUST_MW)
    return pieces.split(owner[inside], at_mw[inside])[0]


def below(problem: Problem, pieces: Pieces) -> Pieces:
    """Straight pieces under smooth ones, which they touch at both ends."""
    cell, s = pieces
    lo, hi = s["lo"], s["hi"]
    middle = (lo + hi) / 2
    convex = s.copy()
    for name in ("c0", "c1", "e0", "e1"):
        convex[name] = 0.0
    for name, sign in (("c2", 1), ("e2", 1), ("e_scale", 1), ("ripple", -1)):
        convex[name] *= sign * s[name] > 0
    bent = np.flatnonzero(
        (convex["c2"] != 0)
        | (convex["e2"] != 0)
        | (convex["e_scale"] != 0)
        | (convex["ripple"] != 0)
    )
    (cell, line), owner = Pieces(cell, s.copy()).split(bent, middle[bent])
    at_lo, at_hi = line["lo"] == lo[owner], line["hi"] == hi[owner]
    for constant, slope, taylor in (
        ("c0", "c1", lambda own, mw: cost_at(own, mw, 0.0, middle)),
        ("e0", "e1", emission_at),
    ):
        curved = s.copy()
        curved[constant] = curved[slope] = 0.0
        low, high = (taylor(curved, mw).value for mw in (lo, hi))
        start, end = (taylor(convex, mw) for mw in (lo, hi))
        tangent = np.minimum(
            start.value + start.slope * (middle - lo), end.value + end.slope * (middle - hi)
        )
        between = tangent + (low - start.value + high - end.value) / 2
        low, high = (
            np.where(at_lo, low[owner], between[owner]),
            np.where(at_hi, high[owner], between[owner]),
        )
        width = line["hi"] - line["lo"]
        rise = np.where(width > 0, high - low, 0.0) / np.where(width > 0, width, 1.0)
        line[constant] += low - rise * line["lo"]
        line[slope] += rise
    for name in ("c2", "ripple", "rate", "e2", "e_scale", "e_rate"):
        line[name] = 0.0
    return cut_at_bends(problem, _bridged(_joined(problem, Pieces(cell, line))))


def _joined(problem: Problem, pieces: Pieces) -> Pieces:
    """Neighbours on one line become one piece."""
    cell, s = pieces
    same = (cell[1:] == cell[:-1]) & (s["lo"][1:] == s["hi"][:-1]) & (s["lo"][1:] != 0)
    for name in ("c0", "c1", "e0", "e1"):
        same &= np.abs(np.diff(s[name])) <= _SAME / 100 * np.abs(s[name][1:])
    first = np.append(True, ~same)[: len(cell)]
    kept = s[first]
    kept["hi"] = s["hi"][np.roll(first, -1)]
    return Pieces(cell[first], kept)


def _bridged(pieces: Pieces) -> Pieces:
    """With a piece across each zone. It belongs to no block, and must be full or empty."""
    cell, s = pieces
    left = np.flatnonzero((cell[1:] == cell[:-1]) & (s["lo"][1:] > s["hi"][:-1] + BORDER_MW))
    zone, a, b = np.zeros(len(left), SEGMENT), s[left], s[left + 1]
    zone["lo"], zone["hi"], zone["block_lo"] = a["hi"], b["lo"], np.nan
    for constant, slope in (("c0", "c1"), ("e0", "e1")):
        low, high = a[constant] + a[slope] * a["hi"], b[constant] + b[slope] * b["lo"]
        zone[slope] = (high - low) / (b["lo"] - a["hi"])
        zone[constant] = low - zone[slope] * a["hi"]
    return pieces.joined(Pieces(cell[left], zone))


class Mixed(Formulation):
    """Over pieces from `below`. A cost is the program's objective plus `constant`."""

    discrete = True

    def _write_own_rows(self) -> None:
        super()._write_own_rows()
        sketch, (cell, s) = self.sketch, self.pieces
        after, jump = _borders(self.problem, cell, s)
        passed = sketch.add_columns(jump[after], 0.0, 1.0, integer=True)
        number = after.cumsum()  # of the borders up to each piece
        begins = np.flatnonzero(after | self.pieces.first)
        stretch = (after | self.pieces.first).cumsum() - 1
        entered, left = after[begins][stretch], np.append(after[begins][1:], False)[stretch]
        zone, width = np.isnan(s["block_lo"]), s["hi"] - s["lo"]
        empty = sketch.column_bounds[0][0]
        for chosen, binary, lo, hi in (
            (entered, number - 1, np.where(zone, empty, -np.inf), empty),
            (left, number, empty, empty + np.inf),
        ):
            rows = sketch.add_rows(lo[chosen], hi[chosen])
            sketch.put(rows, np.flatnonzero(chosen), 1.0)
            sketch.put(rows, passed[binary[chosen]], -width[chosen])
        # A border is passed only after the one before it, or after the unit's start.
        earlier = np.where(
            entered[np.flatnonzero(after) - 1], passed - 1, sketch.switches.ravel()[cell[after]]
        )
        rows = sketch.add_rows(-np.inf, np.zeros(int((earlier >= 0).sum())))
        sketch.put(rows, [passed[earlier >= 0], earlier[earlier >= 0]], [[1.0], [-1.0]])
        below_base = after & (np.arange(len(cell)) <= sketch.base_piece.ravel()[cell])
        self.constant = float(sketch.base_cost[sketch.switches < 0].sum() - jump[below_base].sum())

    @property
    def integer(self) -> Flags:
        return np.isin(np.arange(len(self.program.cost)), np.concatenate(self.sketch.integer))

    def counts(self, z: Floats) -> Ints:
        """How many units are on in each cell."""
        switches = self.sketch.switches
        return np.where(switches >= 0, np.rint(z[switches]), 1).astype(np.int64)

    def schedule(self, z: Floats) -> Floats:
        """Where a column stands for several units, the power of each one that is on."""
        sketch = self.sketch
        on = np.where(sketch.switches >= 0, z[sketch.switches], 1.0)
        mw = (sketch.power_mw(z) - sketch.base_mw * (1 - on)) / np.maximum(on, 1.0)
        whole = np.abs(on - np.rint(on)) < _WHOLE
        inside_mw = np.clip(mw, sketch.lo_mw, sketch.hi_mw) * (on > _WHOLE)
        return np.asarray(np.where(whole, inside_mw, mw))

    def explicit(self) -> Program:
        program = self.program
        matrix = program.block(slice(None), np.arange(len(program.cost)))
        matrix.data[np.abs(matrix.data) < ROUNDING] = 0.0
        matrix.eliminate_zeros()
        return replace(program, matrix=matrix, mixer=None)


def _borders(problem: Problem, cell: Ints, s: Records) -> tuple[Flags, Floats]:
    """The pieces that need a binary at their low end, and the jump in cost there."""
    price, before = problem.emission_price, np.roll(s, 1)
    end, begin = (cost_at(side, s["lo"], price, s["lo"]) for side in (before, s))
    jump = begin.value - end.value
    size = np.abs(end.value) + np.abs(s["c0"]) + np.abs(before["c0"])
    jump *= np.abs(jump) > _SAME * size
    zone, was_zone = np.isnan(s["block_lo"]), np.isnan(before["block_lo"])
    concave = begin.slope < end.slope - _SAME * np.abs(end.slope)
    if problem.capped:
        concave |= s["e1"] < before["e1"] - _SAME * np.abs(before["e1"])
    inner = (cell == np.roll(cell, 1)) & ~problem.units["one_way"][cell % problem.shape[1]]
    inner[:1] = False
    # A zone's own binary also keeps the pieces after it empty.
    return inner & ~was_zone & (zone | concave | (jump != 0)), jump
