"""A vector that lists its nonzero places, so that reading and clearing it cost no more than those.

Its owner keeps the length of the list.
"""

import numpy as np

from gridclear.solvers.model.segments import Records
from gridclear.solvers.run.jit import inlined

# `value` and `listed` belong to the place itself. `place` is the list, in an order of its own.
SPARSE = np.dtype([("value", np.float64), ("place", np.int32), ("listed", np.bool_)], align=True)


@inlined
def add_at(vector: Records, length: int, place: int, value: float) -> int:
    """Returns the new length of the list."""
    element = vector[place]
    element.value += value
    if element.listed:
        return length
    element.listed = True
    vector[length].place = place
    return length + 1


@inlined
def clear(vector: Records, length: int) -> None:
    for k in range(length):
        element = vector[vector[k].place]
        element.value = 0.0
        element.listed = False
