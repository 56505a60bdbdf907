"""What a storage unit earns from reserve in one direction, by its room and its spare energy.

Its best awards are a linear program with two rows. The earnings are therefore concave and piecewise
linear: they are the lowest of some planes, one for each vertex of the dual program.
"""

from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags, Floats

_TIE = 1e-9  # relative to its terms: a dual that is this little below 0 counts as 0


class Earnings(NamedTuple):
    """By period and pair of columns. Planes and lines have terms for (1, room, energy).

    The earnings bend only along the `kinks`, on each of which the terms add up to 0.
    """

    planes: Floats
    is_plane: Flags
    kinks: Floats
    is_kink: Flags


def earnings_of(margin: Floats, size_mw: Floats, sustain: Floats) -> Earnings:
    """The arguments are by period and block. A period's unused places have no size."""

    def with_slacks(blocks: Floats, room: float, energy: float) -> Floats:
        """Two more columns stand for the room and the energy that are left unused."""
        return np.hstack([blocks, np.tile([room, energy], (len(blocks), 1))])[:, :, None]

    room, energy = with_slacks(np.ones(margin.shape), 1, 0), with_slacks(sustain, 0, 1)
    gain, mw = with_slacks(margin, 0, 0), with_slacks(size_mw, 0, 0)
    exists = with_slacks(size_mw, 1, 1) > 0

    # The duals at which two columns are both marginal, by Cramer's rule.
    cross = room * energy.mT - energy * room.mT
    divisor = np.where(cross != 0, cross, np.inf)
    room_price = (gain * energy.mT - energy * gain.mT) / divisor
    energy_price = (room * gain.mT - gain * room.mT) / divisor
    is_vertex = exists & exists.mT & (cross != 0) & (energy_price >= 0)
    is_vertex &= room_price >= -_TIE * np.maximum(gain, gain.mT)

    # Along one column's line of duals, each other block in turn comes in or drops out.
    order = np.argsort(room * energy_price - energy * room_price, axis=2, kind="stable")
    passed = np.empty(cross.shape)
    np.put_along_axis(passed, order, np.take_along_axis(abs(cross) * mw.mT, order, 2).cumsum(2), 2)
    offset = (cross.clip(0) * mw.mT).sum(axis=2, keepdims=True) - passed

    room_price = room_price.clip(0)
    surplus = np.zeros(cross.shape)
    for k in range(margin.shape[1]):
        left = gain[:, [k]] - room_price - energy_price * energy[:, [k]]
        surplus += mw[:, [k]] * left.clip(0)

    def listed(*terms: Floats) -> Floats:
        return np.stack(np.broadcast_arrays(*terms), axis=-1).reshape(len(margin), -1, 3)

    return Earnings(
        listed(surplus, room_price, energy_price),
        (is_vertex & (cross > 0)).reshape(len(margin), -1),
        listed(-offset, -energy, room),
        is_vertex.reshape(len(margin), -1),
    )
