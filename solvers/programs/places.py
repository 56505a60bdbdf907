"""Where the rows and columns of a program stand in time, if its own rows are all ramps."""

from typing import NamedTuple, Self

import numpy as np

from gridclear.market.case import Flags, Ints
from gridclear.solvers.programs.formulation import Formulation

_MOST_SHARED_ROWS = 4_100  # a week of five-minute periods with reserve; their matrix is dense


class Places(NamedTuple):
    """Cells are flat indices into `shape`."""

    shape: tuple[int, int]
    cell: Ints  # of the first columns; each of the others is in one row only
    step: Ints  # of each ramp row, the later of its two cells; these rows come first
    period: Ints  # of each shared row

    @classmethod
    def of(cls, model: Formulation) -> Self | None:
        """None with stores, start-up decisions, line limits or a cap."""
        step, period = model.sketch.ramp_cells, model.problem.shared.period
        if len(step) < model.first_shared or model.discrete or model.program.mixer is not None:
            return None
        if len(period) > _MOST_SHARED_ROWS or period.min() < 0:
            return None
        return cls(model.problem.shape, model.pieces.cell, step, period)

    def restricted(self, columns: Flags, rows: Flags) -> Self:
        ramps, shared = np.split(rows, [len(self.step)])
        cell = self.cell[columns[: len(self.cell)]]
        return self._replace(cell=cell, step=self.step[ramps], period=self.period[shared])

    def compact(self, shared_rows: Ints) -> Self:
        """In few lanes, where there was one for each unit; with more columns, in these rows.

        Cells that ramps join take turns in the lanes, and all the others share the last.
        """
        (periods, units), joined = self.shape, np.zeros(self.shape, dtype=bool)
        joined.ravel()[self.step] = True
        ahead = np.roll(joined, -1, axis=0)
        begins, ends = (ahead & ~joined).T, (joined & ~ahead).T
        lanes = _lanes(np.nonzero(begins)[1], np.nonzero(ends)[1])
        size = int(lanes.max(initial=-1)) + 2
        lane = np.append(lanes, 0)[begins.cumsum() - 1].reshape(units, periods).T
        place = np.arange(periods)[:, None] * size + np.where(joined | ahead, lane, size - 1)
        cell = np.append(place.ravel()[self.cell], (self.period[shared_rows] + 1) * size - 1)
        return type(self)((periods, size), cell, place.ravel()[self.step], self.period)


def _lanes(first: Ints, last: Ints) -> Ints:
    """Each stretch of periods gets the lane that has been free longest."""
    by_first, by_last = np.argsort(first, kind="stable"), np.argsort(last, kind="stable")
    ended = np.searchsorted(last[by_last], first[by_first])
    count, lanes = int((np.arange(1, len(first) + 1) - ended).max(initial=0)), [0] * len(first)
    for lane, stretch in enumerate(by_first[:count].tolist()):
        lanes[stretch] = lane
    for stretch, before in zip(by_first[count:].tolist(), by_last.tolist(), strict=False):
        lanes[stretch] = lanes[before]
    return np.array(lanes, dtype=np.int64)
