"""A mixed-integer program that is written down in arrays and handed to HiGHS whole."""

from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from benchmarks.peers.linear import Array
from benchmarks.racing import Found

NONE = -1  # in place of a column: the term is left out


class Matrix:
    """Columns and rows are named by their numbers, in arrays of any shape."""

    def __init__(self) -> None:
        self.fixed_cost, self._width, self._height = 0.0, 0, 0
        self._columns: list[Array] = []
        self._rows: list[Array] = []
        self._entries: list[Array] = []

    def columns(
        self, lo: ArrayLike, hi: ArrayLike, cost: ArrayLike = 0.0, *, whole: bool = False
    ) -> Array:
        table = np.array(np.broadcast_arrays(cost, lo, hi, whole), float)
        self._columns.append(table.reshape(4, -1))
        self._width += table[0].size
        return np.arange(self._width - table[0].size, self._width).reshape(table[0].shape)

    def rows(self, lo: ArrayLike, hi: ArrayLike, *terms: tuple[ArrayLike, Array]) -> Array:
        """A term is a factor and columns. The rows are shaped like the limits and first term."""
        table = np.array(np.broadcast_arrays(lo, hi, terms[0][1] if terms else 0)[:2], float)
        self._rows.append(table.reshape(2, -1))
        self._height += table[0].size
        rows = np.arange(self._height - table[0].size, self._height).reshape(table[0].shape)
        for factor, columns in terms:
            self.add(rows, factor, columns)
        return rows

    def add(self, rows: Array, factor: ArrayLike, columns: Array) -> None:
        table = np.array(np.broadcast_arrays(factor, rows, columns), float).reshape(3, -1)
        self._entries.append(table[:, (table[0] != 0) & (table[2] != NONE)])

    def solver(self, **options: object) -> Callable[[], Found]:
        """The work that is timed: to pass HiGHS the finished matrix, and solve."""
        value, *place = np.hstack(self._entries)
        a = sparse.csc_array((value, tuple(np.int32(place))), (self._height, self._width))
        *columns, whole = np.hstack(self._columns)
        arrays = *columns, *np.hstack(self._rows), a.indptr, a.indices, a.data, np.int32(whole)
        head = self._width, self._height, a.nnz, 1, 1, self.fixed_cost
        return lambda: run_highs(lambda highs: highs.passModel(*head, *arrays), **options)


def run_highs(load: Callable[[Any], object], **options: object) -> Found:
    """Minimises the cost of what `load` puts into HiGHS."""
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    load(highs)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS ended with {highs.getModelStatus().name}")
    info = highs.getInfo()
    cost = info.objective_function_value
    return Found(-cost, -(info.mip_dual_bound if info.mip_node_count >= 0 else cost))


def earlier(columns: Array, periods: int = 1) -> Array:
    """Each column's forerunner, so many periods back; or its successor, if that is negative."""
    source = np.arange(columns.shape[-1]) - periods
    inside = (source >= 0) & (source < len(source))
    return np.where(inside, columns[..., source * inside], NONE)
