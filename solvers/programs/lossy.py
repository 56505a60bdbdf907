"""Gives a mixed-integer program quadratic losses that allow every true schedule.

Beyond its tangent, a loss is a sum of squares with signs, one for each eigenvector of its matrix.
Each square lies above its tangents and below its chords. Both are added where solutions miss it;
only the chords need binaries, and they are seldom wanted, as a loss seldom pays.
"""

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.segments import Pieces
from gridclear.solvers.model.tolerances import DUST_MW, ROUNDING
from gridclear.solvers.programs.mixed import Mixed

_MOST_SQUARES = 200
_FIRST_TANGENTS = 3.0 ** -np.arange(6)  # as shares of the way from the schedule to each end
# Later solutions would otherwise only halve their distance from the schedule, round by round.
TOWARD_THE_BEST = np.array([1.0, 1 / 4, 1 / 16])
_NEAR = 0.1  # of its range
_APART = 1e-6  # two points nearer than this share of their range are one


class Squares:
    """A root is a row of `roots` times the lossy units' power. Its square is in MW."""

    def __init__(self, problem: Problem) -> None:
        values, vectors = np.linalg.eigh(problem.b)
        kept = np.abs(values) > ROUNDING * np.abs(values).max()
        self.signs, self.roots = np.sign(values[kept]), (np.sqrt(np.abs(values)) * vectors).T[kept]
        places = list(np.ndindex(problem.shape[0], len(self.signs)))
        self.tangents = {place: list[float]() for place in places}
        self.chord_ends = {place: list[float]() for place in places}

    @staticmethod
    def suit(problem: Problem) -> bool:
        return 0 < len(problem.lossy) * problem.shape[0] <= _MOST_SQUARES


class Lossy(Mixed):
    def __init__(
        self,
        problem: Problem,
        pieces: Pieces,
        mw: Floats,
        squares: Squares,
        *,
        miss_price: float = 0.0,
    ) -> None:
        self._squares, self._centre = squares, mw[:, problem.lossy] @ squares.roots.T
        super().__init__(problem, pieces, mw, miss_price=miss_price)

    def _write_own_rows(self) -> None:
        super()._write_own_rows()
        sketch, squares, lossy = self.sketch, self._squares, self.problem.lossy
        lo_mw, hi_mw = sketch.lo_mw[:, lossy], sketch.hi_mw[:, lossy]
        lo_mw = np.where(sketch.switches[:, lossy] >= 0, 0.0, lo_mw)
        ends = lo_mw[:, None] * squares.roots, hi_mw[:, None] * squares.roots
        lo, hi = (side(*ends).sum(axis=2) - self._centre for side in (np.minimum, np.maximum))
        self._range = hi - lo
        # Each root is counted from its value at the schedule.
        self._root = sketch.add_columns(0.0, lo, hi)
        self._square = sketch.add_columns(0.0, 0.0, np.maximum(lo**2, hi**2))
        rows = sketch.add_rows(self._centre, self._centre)
        sketch.put_power(rows[..., None], sketch.cells_of(lossy)[:, None], squares.roots)
        sketch.put(rows, self._root, -1.0)
        loss = self.problem.shared.layout.loss(np.arange(len(lo))[:, None])
        sketch.put(loss, self._square, squares.signs)
        for place in squares.tangents:
            self._write_tangents(place, lo[place], hi[place])
            self._write_chords(place, lo[place], hi[place])

    def _write_tangents(self, place: tuple[int, ...], lo: float, hi: float) -> None:
        known = np.array(self._squares.tangents[place]) - self._centre[place]
        at = np.concatenate([known, lo * _FIRST_TANGENTS, hi * _FIRST_TANGENTS])
        rows = self.sketch.add_rows(-(at**2), np.inf)
        self.sketch.put(rows, self._square[place], 1.0)
        self.sketch.put(rows, self._root[place], -2 * at)

    def _write_chords(self, place: tuple[int, ...], lo: float, hi: float) -> None:
        sketch, known = self.sketch, self._squares.chord_ends[place]
        at = np.sort(np.append(known - self._centre[place], [0.0] * bool(known)))
        near = _APART * (hi - lo)
        at = at[(np.diff(at, prepend=lo) > near) & (lo + near < at) & (at < hi - near)]
        at = np.concatenate([[lo], at, [hi]])
        width = np.diff(at)
        filled = sketch.add_columns(0.0, 0 * width, 1.0)
        rows = sketch.add_rows([lo, -np.inf], [lo, lo**2])
        sketch.put(rows, [self._root[place], self._square[place]], 1.0)
        sketch.put(rows[:, None], filled, [-width, -np.diff(at**2)])
        passed = sketch.add_columns(0.0, 0 * width[1:], 1.0, integer=True)
        rows = sketch.add_rows(np.zeros((2, len(passed))), np.inf)
        sketch.put(rows, [filled[:-1], passed], 1.0)
        sketch.put(rows, [passed, filled[1:]], -1.0)

    def learn(self, z: Floats) -> bool:
        """Makes the losses of later programs true at this solution. Says if they were not."""
        root, over_mw = z[self._root], z[self._square] - z[self._root] ** 2
        for place in map(tuple, np.argwhere(np.abs(over_mw) > DUST_MW / 10)):
            near = abs(root[place]) < _NEAR * self._range[place]
            shares = TOWARD_THE_BEST[: None if near else 1]
            points = self._squares.chord_ends if over_mw[place] > 0 else self._squares.tangents
            points[place].extend(root[place] * shares + self._centre[place])
        return bool((np.abs(over_mw) > DUST_MW / 10).any())
