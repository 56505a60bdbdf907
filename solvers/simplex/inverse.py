"""The inverse of the basis matrix, kept explicitly, with a journal by which changes are undone.

The basis matrix has the active rows and the basic columns, each of which holds a *slot*. Its
inverse is very sparse, as ramps tie only a few periods together. Bit sets say which values are not
0, and the values of each word of bits stand together in a block.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridclear.market.case import Floats
from gridclear.solvers.model.segments import Records
from gridclear.solvers.run.jit import inlined
from gridclear.solvers.simplex.sparse_vector import add_at

Places = NDArray[np.int32]
COLUMNS, ROWS = 0, 1  # the two sets of slots
_SHIFT = 5
_WORD_BITS = 1 << _SHIFT
_BLOCKS_PER_SLOT = 32
_JOURNAL_LENGTH = 200_000
_DROPPED = 1e-11  # an entry this small is what rounding leaves of 0
# A de Bruijn sequence turns a word's lowest bit into a place in this table, which has its number.
_DE_BRUIJN = 0x077CB531
_BIT_NUMBERS = np.argsort([((_DE_BRUIJN << bit) & 0xFFFFFFFF) >> 27 for bit in range(_WORD_BITS)])

_CHANGE = np.dtype([("column", np.int32), ("row", np.int32), ("value", np.float64)])
# `words` covers every slot that has been used, and none below `taken` is free. `changes` may pass
# the journal's length. `blocks` are in use, and the rest of the list `spare` are not.
_STATUS = np.dtype(
    [("words", np.int64), ("taken", np.int64, 2), ("changes", np.int64), ("blocks", np.int64)]
)


class Inverse(NamedTuple):
    values: Floats  # by block and bit; block 0 stays empty
    block_at: Places  # by a basic column's slot, and by word
    spare: Places
    bits: NDArray[np.uint32]  # for each slot of either set, those of the other with a value
    owners: Places  # of each slot of either set; -1 if it is free
    journal: Records
    status: Records


def new_inverse(slots: int) -> Inverse:
    words = slots // _WORD_BITS + 1
    blocks = slots * min(words, _BLOCKS_PER_SLOT)
    return Inverse(
        np.zeros((blocks + 1, _WORD_BITS)),
        np.zeros((slots, words), np.int32),
        np.arange(1, blocks + 1, dtype=np.int32),
        np.zeros((2, slots, words), np.uint32),
        np.full((2, slots), -1, np.int32),
        np.zeros(_JOURNAL_LENGTH, _CHANGE),
        np.zeros(1, _STATUS),
    )


@inlined
def take_slot(inverse: Inverse, side: int, owner: int) -> int:
    """The lowest free slot, or -1 if there is none."""
    status = inverse.status[0]
    for slot in range(status.taken[side], inverse.owners.shape[1]):
        if inverse.owners[side, slot] < 0:
            inverse.owners[side, slot] = owner
            status.words = max(status.words, slot // _WORD_BITS + 1)
            status.taken[side] = slot + 1
            return slot
    return -1


@inlined
def free_slot(inverse: Inverse, side: int, slot: int) -> None:
    inverse.owners[side, slot] = -1
    inverse.status[0].taken[side] = min(inverse.status[0].taken[side], slot)


@inlined
def get(inverse: Inverse, column: int, row: int) -> float:
    return float(inverse.values[inverse.block_at[column, row >> _SHIFT], row & (_WORD_BITS - 1)])


@inlined
def has_blocks_for(inverse: Inverse, columns: int, rows: int) -> bool:
    """Whether there is surely room for new values where so many columns and rows cross."""
    status = inverse.status[0]
    most = len(inverse.block_at) * status.words
    return bool(min(status.blocks + columns * min(rows, status.words), most) <= len(inverse.spare))


@inlined
def add_line(
    inverse: Inverse, side: int, slot: int, factor: float, vector: Records, length: int
) -> int:
    """Adds a multiple of one slot's values to a vector over the other set. Returns its length."""
    for word in range(inverse.status[0].words):
        bits = np.int64(inverse.bits[side, slot, word])
        while bits:
            lowest = bits & -bits
            bits ^= lowest
            other = word * _WORD_BITS + _BIT_NUMBERS[((lowest * _DE_BRUIJN) & 0xFFFFFFFF) >> 27]
            value = get(inverse, slot, other) if side == COLUMNS else get(inverse, other, slot)
            length = add_at(vector, length, other, factor * value)
    return length


@inlined
def _write(inverse: Inverse, column: int, row: int, value: float) -> None:
    status = inverse.status[0]
    word, bit = row >> _SHIFT, row & (_WORD_BITS - 1)
    block = inverse.block_at[column, word]
    if (value == 0) != (inverse.values[block, bit] == 0):
        inverse.bits[COLUMNS, column, word] ^= 1 << bit
        inverse.bits[ROWS, row, column >> _SHIFT] ^= 1 << (column & (_WORD_BITS - 1))
        if block == 0:
            block = inverse.block_at[column, word] = inverse.spare[status.blocks]
            status.blocks += 1
        elif inverse.bits[COLUMNS, column, word] == 0:
            status.blocks -= 1
            inverse.spare[status.blocks] = block
            inverse.block_at[column, word] = 0
    inverse.values[block, bit] = value


@inlined
def put(inverse: Inverse, column: int, row: int, value: float) -> None:
    status = inverse.status[0]
    if status.changes < len(inverse.journal):
        change = inverse.journal[status.changes]
        change.column, change.row, change.value = column, row, get(inverse, column, row)
    status.changes += 1
    _write(inverse, column, row, value if abs(value) > _DROPPED else 0.0)


@inlined
def undo_changes(inverse: Inverse) -> bool:
    """False if they were too many for the journal, so that the values are lost."""
    status = inverse.status[0]
    if status.changes > len(inverse.journal):
        return False
    for k in range(status.changes - 1, -1, -1):
        change = inverse.journal[k]
        _write(inverse, change.column, change.row, change.value)
    status.changes = 0
    return True


@inlined
def empty(inverse: Inverse) -> None:
    status = inverse.status[0]
    for slot in range(min(status.words * _WORD_BITS, len(inverse.block_at))):
        for word in range(status.words):
            for bit in range(_WORD_BITS if inverse.bits[COLUMNS, slot, word] else 0):
                if get(inverse, slot, word * _WORD_BITS + bit) != 0:
                    _write(inverse, slot, word * _WORD_BITS + bit, 0.0)
        free_slot(inverse, COLUMNS, slot)
        free_slot(inverse, ROWS, slot)
    status.words = status.changes = 0
