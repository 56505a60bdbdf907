"""Turns a `Program` into the form that the simplex reads, and makes it smaller on the way.

A row with a single column besides the parameters becomes a bound of that column, or a limit. A row
with no other column is left out, and is the caller's to keep.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.lp.program import Program, typical
from gridclear.solvers.simplex.state import ENTRY, VARIABLE, Lp

_PERTURBATION = 1e-6  # of a typical cost; it breaks the ties on which the method could cycle
_SLACK = 1e-9  # a row that can pass its bound by no more is left out
_VAST = 1e7  # stands in for an infinite bound of a column, so that each can be flipped


def presolved(program: Program, is_parameter: Flags) -> tuple[Lp, Ints]:
    """Also each parameter's variable, or -1 if the program fixes it. Parameters are 0 or 1."""
    place = np.arange(len(is_parameter))
    constant = 0.0
    for reduce in (_own_part, _with_rows_as_bounds, _with_twins_merged):
        program = reduce(program, is_parameter[place])
        free = program.lo < program.hi
        constant += float(program.cost[~free] @ program.lo[~free])
        program = program.restricted(free, program.lo)[0]
        place = place[free]
    variable = np.full(len(is_parameter), -1)
    variable[place] = np.arange(len(place))
    return _packed(program, is_parameter[place], constant), variable


def _own_part(program: Program, is_parameter: Flags) -> Program:
    """The rows that are not on parameters alone, and the columns with finite bounds."""
    rows = abs(program.matrix) @ ~is_parameter > 0
    lo, hi = program.lo.clip(-_VAST), program.hi.clip(max=_VAST)
    matrix = sparse.csc_array(program.matrix[rows])
    return Program(program.cost, lo, hi, matrix, program.row_lo[rows], program.row_hi[rows])


def _with_rows_as_bounds(program: Program, is_parameter: Flags) -> Program:
    rows = sparse.csr_array(program.matrix)
    single = np.flatnonzero(np.diff(rows.indptr) == 1)
    single = single[~is_parameter[rows.indices[rows.indptr[single]]]]
    column, factor = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
    ends = np.sort([program.row_lo[single] / factor, program.row_hi[single] / factor], axis=0)
    lo, hi = program.lo.copy(), program.hi.copy()
    np.maximum.at(lo, column, ends[0])
    np.minimum.at(hi, column, ends[1])
    hi = np.maximum(hi, lo)
    least, most = _activity_range(rows, lo, hi)
    can_bind = (least < program.row_lo - _SLACK) | (most > program.row_hi + _SLACK)
    matrix = sparse.csc_array(rows[can_bind])
    return Program(program.cost, lo, hi, matrix, program.row_lo[can_bind], program.row_hi[can_bind])


def _with_twins_merged(program: Program, is_parameter: Flags) -> Program:
    """Of the columns with one entry, and the same entry and cost, the first takes all range."""
    a = program.matrix
    single = np.flatnonzero((np.diff(a.indptr) == 1) & ~is_parameter)
    traits = np.array([a.indices[a.indptr[single]], a.data[a.indptr[single]], program.cost[single]])
    _, first, group = np.unique(traits.T, axis=0, return_index=True, return_inverse=True)
    hi = program.hi.copy()
    hi[single] = program.lo[single]
    hi[single[first]] += np.bincount(group, (program.hi - program.lo)[single])
    return replace(program, hi=hi)


def _activity_range(rows: sparse.csr_array, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
    positive, negative = rows.maximum(0), rows.minimum(0)
    return positive @ lo + negative @ hi, positive @ hi + negative @ lo


class _Limits(NamedTuple):
    """`column ≤ at_zero + matrix · parameters`, by column; and the rows that they replace."""

    column: Ints
    at_zero: Floats
    matrix: sparse.csr_array
    replaced: Flags


def _limits(program: Program, own: sparse.csr_array, given: sparse.csr_array) -> _Limits:
    """A column that has no row to itself gets the limits that its other rows imply.

    So all columns of a unit that is off are fixed at once, and need no pivots.
    """
    lo, hi = program.lo, program.hi
    is_upper = (program.row_lo == -np.inf) & (np.diff(given.indptr) > 0)
    is_upper &= np.diff(own.minimum(0).indptr) == 0
    replaced = is_upper & (np.diff(own.indptr) == 1)
    entries = own.tocoo()
    row, column = entries.coords
    has_own_row = np.bincount(column, replaced[row], len(lo)) > 0
    chosen = replaced[row] | (is_upper[row] & ~has_own_row[column])
    row, column, factor = row[chosen], column[chosen], entries.data[chosen]
    matrix = sparse.csr_array(sparse.diags_array(-1 / factor) @ given[row])
    at_zero = (program.row_hi - own @ lo)[row] / factor + lo[column]
    # The column's bound is one more limit, unless another is never above it.
    highest = np.full(len(lo), np.inf)
    np.minimum.at(highest, column, at_zero + _activity_range(matrix, lo, hi)[1])
    bounded = np.flatnonzero((highest < np.inf) & (highest > hi + _SLACK))
    matrix = sparse.vstack([matrix, sparse.csr_array((len(bounded), len(lo)))], "csr")
    column, at_zero = np.append(column, bounded), np.append(at_zero, hi[bounded])
    order = np.argsort(column, kind="stable")
    return _Limits(column[order].astype(np.int64), at_zero[order], matrix[order], replaced)


def _packed(program: Program, is_parameter: Flags, constant: float) -> Lp:
    whole = sparse.csr_array(program.matrix)
    own = sparse.csr_array(whole @ sparse.diags_array(1.0 * ~is_parameter))
    limits = _limits(program, own, sparse.csr_array(whole - own))
    rows = np.flatnonzero(~limits.replaced)
    first_row = len(is_parameter)
    first_limit = first_row + len(rows)
    by_column, by_row = sparse.vstack([whole[rows], limits.matrix], "csc"), own[rows]
    ones = np.ones(len(limits.column), np.int64)
    entries = np.zeros(by_column.nnz + by_row.nnz + len(ones), ENTRY)
    entries["variable"] = np.r_[first_row + by_column.indices, by_row.indices, limits.column]
    entries["value"] = np.r_[by_column.data, by_row.data, ones]
    ends = np.r_[0, np.diff(by_column.indptr), np.diff(by_row.indptr), ones].cumsum()
    variables = np.zeros(len(ends) - 1, VARIABLE)
    variables["first"], variables["end"] = ends[:-1], ends[1:]
    variables["slot"] = -1
    variables["lo"] = np.r_[program.lo, program.row_lo[rows], program.lo[limits.column]]
    variables["hi"] = np.r_[program.hi * ~is_parameter, program.row_hi[rows], ones * np.inf]
    variables["value"][first_limit:] = limits.at_zero
    columns = variables[:first_row]
    # A column that no row holds down is best kept at its upper bound.
    is_held = by_row.maximum(0).T @ (program.row_hi[rows] < np.inf)
    is_held -= by_row.minimum(0).T @ (program.row_lo[rows] > -np.inf)
    noise = np.random.default_rng(0).uniform(0.5, 1.0, first_row) * ~is_parameter
    noise[is_held == 0] *= -1
    columns["price"] = program.cost + _PERTURBATION * typical(program.cost[~is_parameter]) * noise
    ends = first_limit + np.searchsorted(limits.column, np.arange(first_row + 1))
    columns["first_limit"], columns["end_limit"] = ends[:-1], ends[1:]
    return Lp(variables, entries, first_row, first_limit, constant)
