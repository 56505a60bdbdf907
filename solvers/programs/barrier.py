"""Solves a long horizon of slow ramps by an interior-point method, after Mehrotra.

The simplex method needs a pivot or more for each ramp that binds, and in five-minute periods tens
of thousands do. Here the work is some forty Newton steps, each quick in `normal_equations.py`.
Near the end it is plain which variables lie on a bound. They are put there and the others solved
for, which gives an exact solution, though not a vertex.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from gridclear.market.case import Floats
from gridclear.solvers.model.run import Run
from gridclear.solvers.model.tolerances import DUST_MW, ROUNDING
from gridclear.solvers.programs.boxed import Boxed
from gridclear.solvers.programs.certificate import certify, is_diagonal
from gridclear.solvers.programs.one_thread import one_thread
from gridclear.solvers.programs.places import Places
from gridclear.solvers.programs.program import Program, Solution, UnsolvedError, typical

# By bound and variable. They only steer the steps, so half the digits do, at twice the speed.
Pairs = NDArray[np.float32]
# It pays from so many slow ramps: those that take so many steps to cross their unit's range.
_LEAST_RAMPS, _SLOW_STEPS, _SLOW_SHARE = 5_000, 3, 0.4
_MOST_STEPS = 100
# Among a million variables a few always block a long step. They are held back instead, which
# the next step mends: at first this share of the root of their number, then ever fewer.
_HELD, _FEWER_HELD = 0.3, 0.9
_HELD_POWER, _LAST_HELD_GAP = 0.22, 1e-6  # they also dwindle with the gap, and end at this share
# The share of its room that a step may use, and that a variable which is held back keeps.
_OF_THE_WAY, _LEAST_LEFT = 0.95, 0.02
_LEAST_CENTRING, _MOST_CENTRING = 0.01, 0.7
# While the rows are missed, the gap is kept above this many times what the miss is worth.
_GAP_A_MISS = 3.0
_NEAR_CURVED_GAP, _NEAR_GAP = 1e-9, 2e-11  # shares of the first, from where a solution is tried
_NEARER, _LAST_STEPS = 8.0, 12  # the gap's fall from try to try, and the steps for them all
_FAR_OFF_MW = 1.0  # a guess that breaks a row by more leads to no better one
_MOST_GUESSES, _REFINEMENTS = 3, 2
# Beside a free variable's weight in a linear program: a fixed one's, and one's among curved ones.
_FIXED_WEIGHT, _FLAT_WEIGHT = 1e-9, 1e3


def suits_barrier(program: Program, places: Places) -> bool:
    """Whether many ramps are slow: their cell has room for several whole steps."""
    if len(places.step) < _LEAST_RAMPS or not (program.is_linear or is_diagonal(program)):
        return False
    width = (program.hi - program.lo)[: len(places.cell)]
    room_mw = np.bincount(places.cell, width, int(np.prod(places.shape)))[places.step]
    slow = 2 * room_mw > _SLOW_STEPS * (program.row_hi - program.row_lo)[: len(places.step)]
    return bool(slow.sum() >= max(_LEAST_RAMPS, _SLOW_SHARE * len(slow)))


def solve_by_barrier(program: Program, places: Places, duals: Floats, run: Run) -> Solution | None:
    """The exact optimum from a guess at the duals, or None if there is proof of none."""
    boxed = Boxed.of(program, places)
    first_gap = typical(boxed.cost) * typical(boxed.width)
    near_gap = first_gap * (_NEAR_GAP if program.is_linear else _NEAR_CURVED_GAP)
    with one_thread(), suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for held in (_HELD, 0.0):  # the second is slower, and surer
            point = _Point(boxed, duals[boxed.rows], first_gap)
            for count in range(_MOST_STEPS):
                run.check()
                left = point.gap / first_gap
                if not left < 1 / _NEAR_GAP:
                    break
                fewer = min(_FEWER_HELD**count, left**_HELD_POWER) * (left > _LAST_HELD_GAP)
                if not point.step(int(held * point.room.size**0.5 * fewer)):
                    return None
                if point.gap < near_gap:
                    return _finished(program, boxed, point, run)
    raise UnsolvedError("the barrier method did not converge")


def _finished(program: Program, boxed: Boxed, point: "_Point", run: Run) -> Solution:
    """Tries ever nearer. It fails where costs differ by ever less, down to their rounding."""
    tried_gap = np.inf
    for _ in range(_LAST_STEPS):
        run.check()
        if point.gap < tried_gap / _NEARER:
            tried_gap = point.gap
            for v, duals in point.on_faces():
                solution = boxed.solution(program, v, duals)
                if (found := certify(program, solution)).exact:
                    return solution
                if found.broken > _FAR_OFF_MW:
                    break
        if not point.step(0):
            break
    raise UnsolvedError("the barrier method found no exact solution")


def _length(shares: Pairs, held: int, of_the_way: float) -> float:
    """The longest step up to 1 in which only `held` values fall by more than a share."""
    blocking = shares[shares < -of_the_way] if held else shares.min(keepdims=True).ravel()
    if len(blocking) <= held:
        return 1.0
    return of_the_way / max(-float(np.partition(blocking, held)[held]), of_the_way)


class _Point:
    """`room` is each variable's distance from its two bounds, and `push` their multipliers."""

    def __init__(self, boxed: Boxed, duals: Floats, gap: float) -> None:
        """Each variable starts where its cost at the duals and its barriers balance."""
        self._boxed, self._duals, self.gap, width = boxed, duals, gap, boxed.width
        tilt = boxed.reduced_cost(width / 2, duals) * width / (2 * gap)
        near = width / (1 + np.abs(tilt) + np.sqrt(1 + tilt * tilt))
        self._v = np.where(tilt > 0, near, width - near)
        self._reduced, self._curved = boxed.reduced_cost(self._v, duals), boxed.curvature.any()
        self.room: Pairs = np.empty((2, len(width)), np.float32)
        self._measure_room()
        self._usual = typical(boxed.cost)
        self._push = gap / self.room

    def _measure_room(self) -> None:
        self.room[0] = self._v
        np.subtract(self._boxed.width, self._v, out=self.room[1])
        np.maximum(self.room, self._boxed.least_room, out=self.room)

    def _shares(self, move: Floats) -> Pairs:
        shares = move.astype(np.float32) / self.room
        shares[1] *= -1
        return shares

    def step(self, held: int) -> bool:
        """Returns False if its direction proves that the rows cannot be met."""
        boxed, room, push = self._boxed, self.room, self._push
        stiffness = (push / room).sum(axis=0) + boxed.curvature
        weights = np.reciprocal(stiffness, out=stiffness)
        boxed.equations.factor(weights)

        # A step toward a gap of 0 shows how far to aim, and how the path bends.
        shares = self._shares(boxed.newton(self._v, weights, -self._reduced)[0])
        pushes = -1 - shares
        lengths = _length(shares, held, 1.0), _length(pushes, held, 1.0)
        centring = max((1 - min(lengths)) ** 2, _LEAST_CENTRING)
        missed_mw = np.abs(boxed.demand - boxed.matrix @ self._v)
        worth = self._usual * missed_mw[missed_mw > DUST_MW].sum() / room.size
        centring = max(centring, min(_GAP_A_MISS * float(worth) / self.gap, _MOST_CENTRING))
        np.maximum(shares, -1 / lengths[0], out=shares)
        shares *= np.maximum(pushes, -1 / lengths[1], out=pushes)
        shares *= push
        shares *= min(lengths)
        aim = centring * self.gap / room
        aim -= shares

        move, duals, earned = boxed.newton(self._v, weights, aim[0] - aim[1] - self._reduced)
        if boxed.refutes(duals, earned):
            return False
        shares = self._shares(move)
        pushes = np.divide(aim, push, out=aim)
        pushes -= shares
        pushes -= 1
        primal, dual = _length(shares, held, _OF_THE_WAY), _length(pushes, held, _OF_THE_WAY)
        if self._curved:
            primal = dual = min(primal, dual)
        move *= primal
        if held:
            np.clip(move, (_LEAST_LEFT - 1) * room[0], (1 - _LEAST_LEFT) * room[1], out=move)
        self._v += move
        boxed.equations.settle_far_rows(self._v, boxed.width, boxed.demand)
        pushes *= dual
        pushes += 1
        np.maximum(pushes, _LEAST_LEFT, out=pushes)
        push *= pushes
        self._duals += dual * duals
        earned *= dual
        self._reduced -= earned
        if self._curved:
            self._reduced += boxed.curvature * move
        self._measure_room()
        self.gap = float((self.room * self._push).mean())
        return True

    def on_faces(self) -> Iterator[tuple[Floats, Floats]]:
        """Guesses at the variables and duals. Each bound holds that a variable is pushed past."""
        boxed, v, duals, reduced = self._boxed, self._v, self._duals, self._reduced
        mw_a_price = typical(boxed.width) / self._usual
        flat = mw_a_price * (_FLAT_WEIGHT if self._curved else 1.0)
        weights = 1 / np.maximum(boxed.curvature, 1 / flat)
        for _ in range(_MOST_GUESSES if self._curved else 1):
            pushed = v - reduced * mw_a_price
            free = (pushed > 0) & (pushed < boxed.width)
            v = np.where(free, v, np.clip(pushed, 0.0, boxed.width))
            boxed.equations.factor(np.where(free, weights, _FIXED_WEIGHT * mw_a_price), whole=True)
            for count in range(2 * _REFINEMENTS):
                # The rows' rounding stirs the duals that are not unique, so at last it is left.
                at = v if count < _REFINEMENTS else None
                move, change, _ = boxed.newton(at, weights * free, -reduced)
                v, duals = v + move, duals + change
                reduced = boxed.reduced_cost(v, duals)
            yield v, np.where(np.abs(duals) > ROUNDING * self._usual, duals, 0.0)
