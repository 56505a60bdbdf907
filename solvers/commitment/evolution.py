"""BF-DE over commitments in one population.

A bacterium is a commitment, and its cost is that of its best dispatch. Each is *born* of a random
walk, by simulated annealing in ever wider boxes, so that they all differ. Then each in turn makes
trials. A trial is a change by DE reproduction or by dispersal, and chemotaxis on what changed. When
the trials stall, the best commitment of all populations joins. When they stall again, the whole
population is eliminated, and a new one is born.

Source for the three phases: Amiri, Hatami and Deihimi (2016); see `docs/papers.md`.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple

import numpy as np

from gridclear.market.case import Flags
from gridclear.solvers.bfde.random_stream import new_stream
from gridclear.solvers.bfde.switches import Change, Window
from gridclear.solvers.commitment.chemotaxis import Climate, swim
from gridclear.solvers.commitment.moves import disperse, reproduce
from gridclear.solvers.commitment.space import BOXES, Space
from gridclear.solvers.commitment.walker import CLOSED, change, go_to, new_walker

KERNELS = (swim, change, disperse, reproduce)

# Many units leave time for few bacteria.
_BACTERIA_TIMES_UNITS = 400
_MIN_BACTERIA, _MAX_BACTERIA = 2, 6
# A birth takes so many tumbles for each pair of units. The first is short, to give a schedule soon,
# and those of each new population are longer.
_STEPS_PER_PAIR = 0.5
_MIN_STEPS = 200
_BIRTH_WORK = 50_000_000  # but no more work than this, which takes about a second
_FIRST_BIRTH = 0.25
_BIRTH_GROWTH = 1.3
_LONGEST_BIRTH = 8.0
_FIRST_BOXES = 3  # a birth begins in one of the narrowest
_WIDEST = BOXES - 1
# These are relative to the gap. A tumble may lose so much at the Lagrangian prices, and a
# dispersal so much. A birth begins at a temperature between the next two, and cools to the last.
_TUMBLE_LOSS = 0.25
_DISPERSAL_LOSS = 0.5
_HOTTEST, _COOLEST, _COLD = 0.2, 0.01, 0.002
_NOISE = 1e-5
# Among more units than these, each has a smaller share of the gap, by this power of their number.
_FEW_UNITS = 60
_CROWDING = 1.5
_REPRODUCE = 0.5  # the share of the trials; the rest are dispersals
_OTHER_BASE = 0.3  # the share of the differences that are not taken from the bacterium itself
_LONGEST_CROSSOVER = 1 / 3  # of the horizon
_TRIALS_PER_TURN = 4
_STALL_PER_PERIOD = 3  # trials without a new best
_MARGIN = 2  # periods on either side of a change, which chemotaxis takes in
_MIN_PATIENCE, _MAX_PATIENCE = 20, 60  # of chemotaxis, which has one tumble for each unit
_CALL_WORK = 20_000  # what a trial's calls from Python take


class Bacterium(NamedTuple):
    cost: float
    on: Flags  # by unit and period


class Population:
    """`record` is its best commitment ever. Set `gap` and `migrant` before each generation."""

    def __init__(
        self, space: Space, start: Flags, seed: int, number: int, parameters: Mapping[str, float]
    ) -> None:
        self._space = space
        self._walker = new_walker(space, new_stream(seed, number))
        self._random = np.random.default_rng([seed, number])
        self._has_chemotaxis, self._has_reproduction, self._has_dispersal = (
            parameters.get(phase, 1) > 0 for phase in ("chemotaxis", "reproduction", "dispersal")
        )
        self._units, self._periods = start.shape
        fitting = min(max(_BACTERIA_TIMES_UNITS // self._units, _MIN_BACTERIA), _MAX_BACTERIA)
        self._size = int(parameters.get("bacteria", 0)) or (
            fitting if self._has_reproduction else 1
        )
        self._share = min(_FEW_UNITS / self._units, 1.0) ** _CROWDING
        self._start = self.record = self.migrant = Bacterium(math.inf, start)
        self.bacteria: list[Bacterium] = []
        self.gap = 0.0
        self.eliminations = 0
        self._work_due = 0

    def advance(self, life: Iterator[bool], work: int) -> None:
        """One generation of its `life`. Work that it does beyond its due is taken off the next."""
        self._work_due += work
        while self._work < self._work_due and next(life, False):
            pass

    @property
    def _work(self) -> int:
        return int(self._walker.simplex.status["work"][0])

    @property
    def _cost(self) -> float:
        return float(self._walker.status["cost"][0])

    def _found(self) -> Bacterium:
        """The commitment at which the walker stands, with every box closed."""
        found = Bacterium(self._cost, self._walker.rows.on.copy())
        if found.cost < self.record.cost:
            self.record = found
        return found

    def life(self) -> Iterator[bool]:
        """Yields after each small step. It ends only if the start has no dispatch.

        The caller keeps it, as a reference cycle would hold on to the simplex's memory.
        """
        go_to(self._space, self._walker, self._start.on)
        self._start = self._found()
        while self._start.cost < math.inf:
            self.bacteria = []
            for born in range(self._size):
                length = min(_BIRTH_GROWTH**self.eliminations, _LONGEST_BIRTH)
                yield from self._give_birth(length if born or self.eliminations else _FIRST_BIRTH)
            yield from self._make_trials()
            if self._is_new(self.migrant.cost):
                self.bacteria[np.argmax([own.cost for own in self.bacteria])] = self.migrant
                yield from self._make_trials()
            self.eliminations += 1

    def _is_new(self, cost: float) -> bool:
        """Two commitments of one cost are the same, but for which of some identical units run."""
        return all(abs(own.cost - cost) > _NOISE * self.gap for own in self.bacteria)

    def _change(self, rows: int, box: int, window: Window, cutoff: float = math.inf) -> bool:
        is_lost = self._cost == math.inf
        return not is_lost and change(self._space, self._walker, rows, box, window, cutoff)

    def _climate(self, temperature: float) -> Climate:
        scale = self._share * self.gap
        return Climate(temperature * self._share * scale, _TUMBLE_LOSS * scale, _NOISE * self.gap)

    def _give_birth(self, length: float) -> Iterator[bool]:
        horizon = 0, self._periods - 1
        boxes = range(self._random.integers(math.ceil(_FIRST_BOXES * self._share)), BOXES)
        steps = int(length * max(_STEPS_PER_PAIR * self._units**2, _MIN_STEPS)) // len(boxes)
        hottest = _COOLEST * (_HOTTEST / _COOLEST) ** self._random.random()
        go_to(self._space, self._walker, self._start.on)
        for box, temperature in zip(boxes, np.geomspace(hottest, _COLD, len(boxes)), strict=True):
            self._change(0, box, horizon)
            left = steps * self._has_chemotaxis
            stop = self._work + length * _BIRTH_WORK / len(boxes)
            while left and self._work < stop:
                climate = self._climate(float(temperature))
                left -= swim(self._space, self._walker, climate, horizon, left, left, -1)
                yield True
        self.bacteria.append(self._found() if self._change(0, CLOSED, horizon) else self._start)
        yield True

    def _make_trials(self) -> Iterator[bool]:
        """Until they stall."""
        in_vain = 0
        for trial in count():
            target = trial // _TRIALS_PER_TURN % self._size
            in_vain += 1
            if self._try(target) and self._is_new(self._cost):
                if all(self._cost < own.cost for own in self.bacteria):
                    in_vain = 0
                self.bacteria[target] = self._found()
            self._work_due -= _CALL_WORK
            yield True
            if in_vain >= _STALL_PER_PERIOD * self._periods:
                return

    def _try(self, target: int) -> bool:
        """Says whether it has left the walker at a feasible commitment that is cheaper."""
        bacterium = self.bacteria[target]
        go_to(self._space, self._walker, bacterium.on)
        rows = 0
        held = -1
        if self._has_reproduction and self._size > 1 and self._random.random() < _REPRODUCE:
            rows, first, last = self._reproduce(target)
        if self._has_dispersal and not rows:
            rows, first, last = disperse(
                self._space.rules,
                self._walker.rows,
                self._walker.stream,
                _DISPERSAL_LOSS * self._share * self.gap,
            )
            held = int(self._walker.rows.new_units[0])
        if not rows:
            return False
        window = max(first - _MARGIN, 0), min(last + _MARGIN, self._periods - 1)
        if not self._change(rows, int(self._random.integers(1, _WIDEST)), window):
            return False
        if held >= 0:  # else chemotaxis would first undo the dispersal
            self._swim(window, held)
        self._swim(window)
        cutoff = bacterium.cost - _NOISE * self.gap
        in_box = self._cost
        if in_box > cutoff or not self._change(0, _WIDEST, window):
            return False
        if self._cost > in_box + _NOISE * self.gap:
            self._swim(window)
        return self._change(0, CLOSED, window, cutoff)

    def _reproduce(self, target: int) -> Change:
        """Adds the difference from one donor to another, over a random window."""
        other = (target + 1 + self._random.integers(self._size - 1)) % self._size
        plus, minus = self.bacteria[other], self.bacteria[target]
        if self._random.random() < _OTHER_BASE:
            third = self.bacteria[self._random.integers(self._size)]
            plus, minus = sorted((plus, third), key=lambda donor: donor.cost)
        length = 1 + int(self._random.random() * _LONGEST_CROSSOVER * self._periods)
        first = int(self._random.integers(1 - length, self._periods))
        window = max(first, 0), min(first + length, self._periods) - 1
        found: Change = reproduce(self._space.rules, self._walker.rows, plus.on, minus.on, window)
        return found

    def _swim(self, window: Window, held: int = -1) -> None:
        patience = min(max(self._units, _MIN_PATIENCE), _MAX_PATIENCE) // (1 + (held >= 0))
        if self._has_chemotaxis:
            swim(self._space, self._walker, self._climate(_COLD), window, 2**62, patience, held)
