"""The model builder: a program while the kinds of unit add their rows and columns to it.

The first columns are the pieces, each of which moves a unit's power in one period away from
`base_mw`. Rows are written in terms of the units' whole power, and `matrix` multiplies that out.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.curves import cost_at
from gridclear.solvers.model.segments import Pieces


class _Entries:
    def __init__(self) -> None:
        self._parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]

    def add(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        row, column, value = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
        self._parts.append((row, column, value))

    def matrix(self, shape: tuple[int, int]) -> sparse.csc_array:
        row, column, value = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        return sparse.csc_array((value, (row, column)), shape=shape)


class ModelBuilder:
    """Its first rows are the totals, in the order of `Layout`. Unit-periods are flat indices."""

    def __init__(
        self, problem: Arrays, pieces: Pieces, mw: Floats, *, discrete: bool, elastic: bool
    ) -> None:
        """A unit-period without a piece stays at `mw`.

        Only a `discrete` program has integer columns. An `elastic` one may violate its balances.
        """
        self.elastic = elastic
        self.discrete = discrete
        self.integer = [np.zeros(0, np.int64)]
        # The columns that say if a unit is on, and has just started or stopped; -1 where none does.
        self.on_columns, self.starts, self.stops = np.full((3, *mw.shape), -1)
        # By unit-period, the columns of a state of charge, and of a committable unit's reserve. The
        # second may hold its power too.
        self.soc_columns, self.reserve_columns = np.full((2, mw.size), -1)
        self.reserve_has_power = np.zeros(mw.size, dtype=bool)
        self.problem = problem
        self.pieces = pieces
        unit_period, s = pieces
        lo, hi = np.ascontiguousarray(s["lo"]), np.ascontiguousarray(s["hi"])
        self.lo_mw, self.hi_mw = mw.copy(), mw.copy()
        first, last = pieces.first, pieces.last
        self.lo_mw.ravel()[unit_period[first]] = lo[first]
        self.hi_mw.ravel()[unit_period[last]] = hi[last]
        # Counted from as near 0 as can be, a vast unused range costs the others no digits.
        self.base_mw = np.clip(0.0, self.lo_mw, self.hi_mw)
        self.origin_mw = np.clip(0.0, lo, hi)
        self.totals = problem.shared.layout.size
        self._rows, self._columns = self.totals, len(unit_period)
        self.row_bounds = [np.zeros((2, 0))]
        self.column_bounds = [np.array([lo - self.origin_mw, hi - self.origin_mw])]
        self.costs: list[Floats] = []  # of the columns after the pieces
        self.ramp_steps = np.zeros(0, np.int64)  # of each ramp row, the later one
        self._direct = _Entries()
        self._on_power = _Entries()

    def unit_periods_of(self, units: slice | Ints) -> Ints:
        """The flat indices of some units, by period and unit."""
        periods, size = self.problem.shape
        return np.arange(periods)[:, None] * size + np.arange(size)[units]

    def pieces_of(self, units: slice | Ints) -> tuple[tuple[Ints, Ints], Ints]:
        """The pieces of some units: each one's period and own unit, and its column."""
        own = np.full(self.problem.shape[1], -1)
        own[units] = np.arange(len(own[units]))
        t, unit = np.divmod(self.pieces.unit_period, len(own))
        piece = np.flatnonzero(own[unit] >= 0)
        return (t[piece], own[unit[piece]]), piece

    @cached_property
    def base_piece(self) -> Ints:
        """For each unit-period, the first piece that contains its base; -1 without pieces."""
        contains = np.flatnonzero(self.origin_mw == self.base_mw.ravel()[self.pieces.unit_period])[
            ::-1
        ]
        piece = np.full(self.base_mw.size, -1)
        piece[self.pieces.unit_period[contains]] = contains
        return piece.reshape(self.base_mw.shape)

    @cached_property
    def base_cost(self) -> Floats:
        cost = self.problem.rates(self.base_mw)[0]
        moves = self.base_piece >= 0
        s = self.pieces.segments[self.base_piece[moves]]
        mw = self.base_mw[moves]
        cost[moves] = cost_at(s, mw, self.problem.emission_price, mw).value
        if self.problem.transition_cost is not None:
            cost[moves] += self.problem.transition_cost[moves]
        return cost

    def make_committable(self, units: Ints, on: Ints, start: Ints, stop: Ints) -> None:
        """Some units' base power and emission count only as far as these columns are on.

        Their cost and their reserve are then their kind's to write.
        """
        self.on_columns[:, units] = on
        self.starts[:, units] = start
        self.stops[:, units] = stop

    @cached_property
    def uses_headroom(self) -> Flags:
        """The pieces in which each MW of power is one less of reserve."""
        unit_period, s = self.pieces
        return np.asarray(
            (s["lo"] + s["hi"]) / 2 > self.problem.reserve_kink_mw.ravel()[unit_period]
        )

    def power_mw(self, z: Floats) -> Floats:
        unit_period = self.pieces.unit_period
        moved_mw = np.bincount(unit_period, z[: len(unit_period)], self.base_mw.size)
        return np.asarray(self.base_mw + moved_mw.reshape(self.base_mw.shape))

    def add_columns(
        self, cost: ArrayLike, lo: ArrayLike, hi: ArrayLike, *, integer: bool = False
    ) -> Ints:
        costs, los, his = np.broadcast_arrays(cost, lo, hi)
        self.costs.append(costs.ravel())
        self.column_bounds.append(np.array([los.ravel(), his.ravel()]))
        self._columns += costs.size
        if integer:
            self.integer.append(np.arange(self._columns - costs.size, self._columns))
        return np.arange(self._columns - costs.size, self._columns).reshape(costs.shape)

    def add_rows(self, lo: ArrayLike, hi: ArrayLike) -> Ints:
        los, his = np.broadcast_arrays(lo, hi)
        self.row_bounds.append(np.array([los.ravel(), his.ravel()]))
        self._rows += los.size
        return np.arange(self._rows - los.size, self._rows).reshape(los.shape)

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        self._direct.add(rows, columns, values)

    def put_power(self, rows: ArrayLike, unit_periods: ArrayLike, values: ArrayLike) -> None:
        self._on_power.add(rows, unit_periods, values)

    def matrix(self) -> tuple[sparse.csc_array, Floats]:
        """Each row's entries by column, and its value with every column at 0. Call it last."""
        unit_period = self.pieces.unit_period
        unit_periods = self.base_mw.size
        on_power = self._on_power.matrix((self._rows, unit_periods))
        ends = np.minimum(np.arange(self._columns + 1), len(unit_period))
        moves = sparse.csc_array(
            (np.ones(len(unit_period)), unit_period, ends), (unit_periods, self._columns)
        )
        committable = np.flatnonzero(self.on_columns >= 0)
        base_mw = self.base_mw.flatten()
        if len(committable):
            places = committable, self.on_columns.ravel()[committable]
            moves = moves + sparse.csc_array((base_mw[committable], places), moves.shape)
            base_mw[committable] = 0.0
        direct = self._direct.matrix((self._rows, self._columns))
        matrix = on_power @ moves + direct if direct.nnz else on_power @ moves
        del self._direct, self._on_power  # they take more room than the matrix
        return sparse.csc_array(matrix), on_power @ base_mw
