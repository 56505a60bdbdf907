"""Splits a loss matrix into a semidefinite part and a diagonal that each unit can carry itself."""

from typing import NamedTuple

import numpy as np

from gridclear.market.case import Floats


class Diagonals(NamedTuple):
    """`b − under` and `over − b` are positive semidefinite."""

    under: Floats
    over: Floats


def split_losses(b: Floats, affordable: Floats) -> Diagonals:
    """`affordable` is how far below zero each unit's entry can go and leave the unit convex."""
    if not len(b):
        return Diagonals(affordable, affordable)
    size = sizes(b)
    lowest, highest = extreme_eigenvalues(b, size)
    under = lowest * size
    if lowest < 0:
        # An indefinite matrix needs a negative diagonal: put it where it does the least harm.
        affordable = np.minimum(affordable, 100 * size.max())
        share = extreme_eigenvalues(b + np.diag(affordable), size + affordable)[0]
        if share >= 0:
            under = share * (size + affordable) - affordable
    return Diagonals(under, highest * size)


def sizes(b: Floats) -> Floats:
    """A scale for each row, which is above 0."""
    return np.asarray(np.maximum(np.abs(np.diag(b)), 0.1 * np.abs(b).max(axis=1)))


def extreme_eigenvalues(matrix: Floats, size: Floats) -> tuple[float, float]:
    """Rounded outward, which also hides the last bits of the eigenvalue routine."""
    values = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(size, size)))
    return np.floor(values[0] * 1e6 - 0.1) / 1e6, np.ceil(values[-1] * 1e6 + 0.1) / 1e6
