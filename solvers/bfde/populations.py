"""The island model: several BF-DE populations, which exchange a migrant after each generation.

The option `islands` sets how many there are, and each has its own random stream. A generation is a
fixed amount of work, so the result never depends on threads or timing. Work is counted in
evaluations of one unit's cost in one period, and other steps by their like in time.

Source: "Migration", in the manual of PyGMO.
"""

from concurrent.futures import Executor

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bfde.colony import (
    COLONY_STATUS,
    ELITE,
    FIRST_BACTERIUM,
    MIGRANT,
    PARTNER,
    RECORD,
    START,
    Colony,
    new_scratch,
)
from gridclear.solvers.bfde.evolution import evolve
from gridclear.solvers.bfde.random_stream import Stream, new_stream
from gridclear.solvers.bfde.schedule import (
    Guide,
    Model,
)
from gridclear.solvers.bfde.setting import Setting
from gridclear.solvers.bfde.stalling import Gains
from gridclear.solvers.bfde.switching import Switching
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import SolveOptions

# By turns, emission above the cap weighs so many times its price, and below it so many times less.
# Soft turns let a search cross the cap; hard ones bring it back, and make it use all the room.
_CAP_KINKS = (1.1, 1.03, 1.3, 1.1, 10.0)
# A generation's work: at most about 20 ms, so that a cancel or a time limit is seen soon.
_WORK_PER_UNIT_PERIOD = 5_000
_MIN_WORK = 50_000
_MAX_WORK = 1_000_000
# On a large case one well-fed bacterium beats several.
_SIZE_PER_POPULATION = 1_200
_MAX_BACTERIA = 6
# The search stalls without this relative gain. Its patience, in generations, grows with the case's
# size, and with a commitment to search as well.
_GAIN = 1e-6
_MIN_PATIENCE = 10
_SIZE_PER_PATIENCE = 4
_MAX_PATIENCE = 50
_PATIENCE_IN_ONE_PERIOD = 12
_PATIENCE_WITH_SWITCHING = 2
# Where gains trickle on, it ends after these generations, and one more for so many unit-periods.
_GENERATIONS = 140
_SIZE_PER_GENERATION = 200
_RANDOM_START_FACTOR = 3
# A lone bacterium dies when it stalls. Its gains count from this share of the gap, and on a case
# over this size from less, as its generations do less for each unit-period.
_LIFE_GAIN = 0.1
_LIFE_SIZE = 600
_LIFE_PATIENCE = 2
_MAX_DEAD = 8  # that stay as donors
# From this size one bacterium needs all the work. So the islands share it: each works on a part of
# the horizon, and takes the next one's gains.
_SHARED_SIZE = 1_500
_MIN_PART = 4  # periods
_GOLDEN_RATIO = 0.618  # its multiples spread the borders between the parts evenly
_WIDEST_GAP = 0.01  # as a scale for the search
_TOLERANCE = 0.08  # of the gap
_STEP_HALVES_AFTER = 40  # generations; it begins at half a unit's mean range


def population_count(options: SolveOptions) -> int:
    return options.islands or 2


def advance(
    model: Model, relaxed: Model, guide: Guide, switching: Switching, colony: Colony, work: int
) -> Colony:
    """One generation of one population. Its arguments and result can be pickled."""
    colony = Colony(colony.schedules.copy(), colony.status.copy(), colony.stream.copy())
    if switching.limits.size:
        model = model._replace(unit_periods=model.unit_periods.copy())
        relaxed = relaxed._replace(unit_periods=model.unit_periods)
    _, periods, width = colony.schedules.shape
    scratch = new_scratch(periods, width, switching.rules)
    evolve(model, relaxed, guide, switching, colony, scratch, work)
    return colony


class Populations:
    """It has no `colonies` if the start cannot be brought within its ramps and zones."""

    def __init__(
        self, setting: Setting, mw: Floats, run: Run, *, at_random: bool, number: int = 0
    ) -> None:
        """Those with another `number` have other random streams."""
        problem = setting.problem
        seed = run.options.seed
        self._setting = setting
        self._run = run
        self._at_random = at_random
        self._size = problem.size
        self._searched_size = setting.model.unit_periods.size  # without unused shedding and spill
        self.rows_seen = len(problem.shared)
        ordered = problem.has_account
        self._range_mw = float((problem.hi - problem.lo)[:, ordered].sum()) / max(
            int(ordered.sum()) * len(mw), 1
        )
        self._work = int(np.clip(_WORK_PER_UNIT_PERIOD * self._size, _MIN_WORK, _MAX_WORK))
        if run.options.HasField("max_evaluations"):
            allowed = run.options.max_evaluations * self._size // population_count(run.options)
            self._work = min(self._work, allowed + 1)
        most = _PATIENCE_IN_ONE_PERIOD if len(mw) == 1 else _MAX_PATIENCE
        self._patience = min(_MIN_PATIENCE + self._size // _SIZE_PER_PATIENCE, most)
        fitting = min(max(_SIZE_PER_POPULATION // self._size, 1), _MAX_BACTERIA)
        if setting.core:
            self._patience *= _PATIENCE_WITH_SWITCHING
            fitting = 1
        self._bacteria = int(run.parameters.get("bacteria", 0) or fitting)
        self._generations = self._deaths = 0
        self._record = Gains()
        self._lives = [Gains() for _ in range(population_count(run.options))]
        is_alone = self._bacteria == 1 and len(mw) > 1
        self._eliminates = is_alone and run.parameters.get("dispersal", 1) > 0
        self._shares = (
            is_alone
            and self._searched_size >= _SHARED_SIZE
            and len(mw) >= _MIN_PART * len(self._lives)
            and run.parameters.get("reproduction", 1) > 0
        )
        start = setting.in_kernel_form(problem, mw, new_stream(seed, 0))
        # A commitment comes from a search with random starts of its own, and keeps its dispatch.
        at_random &= not setting.core
        islands = population_count(run.options)
        self.colonies = [
            self._founded(start, new_stream(seed, number * islands + k + 1), at_random=at_random)
            for k in range(islands)
            if start is not None
        ]

    def _founded(self, start: Floats, stream: Stream, *, at_random: bool) -> Colony:
        """`start` is a schedule in the kernels' form, which need not be balanced."""
        problem = self._setting.problem
        status = np.zeros(1, COLONY_STATUS)
        status["bacteria"] = self._bacteria
        status["turn"] = -1
        for phase in ("chemotaxis", "reproduction", "dispersal"):
            status[phase] = self._run.parameters.get(phase, 1) > 0
        status["switching"] = self._setting.core is not None
        status["at_random"] = at_random
        status["has_partner"] = self._shares
        status["record_cost"] = np.inf
        status["cap_price"] = self._setting.cap_price
        smooth = (problem.segments["valve"] == 0)[problem.unit_periods["first"]] & ~problem.stateful
        status["smooth_share"] = 2 * smooth[problem.hi > problem.lo].sum() / problem.size
        return Colony(
            np.repeat(start[None], FIRST_BACTERIUM + self._bacteria, axis=0), status, stream
        )

    def generation(self, executor: Executor | None) -> None:
        setting = self._setting
        for k, life in enumerate(self._lives):
            if self._eliminates and life.has_stalled(_LIFE_PATIENCE):
                self._eliminate(k)
        self._prepare()
        relaxed = setting.relaxed[self._generations % len(setting.relaxed)]
        tasks = [
            (setting.model, relaxed, setting.guide, setting.switching, colony, self._work)
            for colony in self.colonies
        ]
        if executor is None:
            self.colonies = [advance(*task) for task in tasks]
        else:
            self.colonies = self._run.budget.gather(
                [executor.submit(advance, *task) for task in tasks]
            )
        self._generations += 1
        self._run.progress.generations += 1
        self._run.progress.evaluations += self._work * len(tasks) // self._size
        cost = self.record_cost
        self._record.note(cost, _GAIN * abs(cost))
        least_gain = _LIFE_GAIN * min(_LIFE_SIZE / self._searched_size, 1.0) ** 2 * self._gap
        merits = [setting.merit_of(colony.schedules[FIRST_BACTERIUM]) for colony in self.colonies]
        for life, merit in zip(self._lives, merits, strict=True):
            life.note(min(merits) if self._shares else merit, least_gain)

    @property
    def _gap(self) -> float:
        """That of the record, within bounds that suit a scale for the search."""
        cost = min(self.record_cost, self._run.progress.cost)
        gap = cost - self._run.progress.lower_bound
        return 0.0 if cost == np.inf else min(max(gap, _GAIN * abs(cost)), _WIDEST_GAP * abs(cost))

    def _prepare(self) -> None:
        """Gives each island its migrant, its part of the horizon, and this generation's steps."""
        periods = self._setting.problem.shape[0]
        count = len(self.colonies)
        shift = (_GOLDEN_RATIO * self._generations % 1 - 1 / 2) / 2
        borders = np.r_[0, np.rint((np.arange(1, count) + shift) * periods / count), periods]
        for k, (schedules, status, _) in enumerate(self.colonies):
            following = self.colonies[(k + 1) % count].schedules
            schedules[[MIGRANT, PARTNER]] = following[[ELITE, FIRST_BACTERIUM]]
            age = self._lives[k].age
            part = (k + self._generations) % count
            window = (borders[part], borders[part + 1] - 1)
            status["first"], status["last"] = window if self._shares and age else (0, periods - 1)
            status["step_mw"] = self._range_mw / (2 + 2 * age / _STEP_HALVES_AFTER)
            status["cap_kink"] = _CAP_KINKS[self._generations % len(_CAP_KINKS)]
            status["tolerance"] = _TOLERANCE * self._gap

    def _eliminate(self, k: int) -> None:
        """An island's lone bacterium has stalled. It stays as a donor, and another is born."""
        setting = self._setting
        schedules, status, stream = self.colonies[k]
        dead = schedules[FIRST_BACTERIUM:][:_MAX_DEAD]
        schedules = np.concatenate([schedules[: FIRST_BACTERIUM + 1], dead])
        status["dead"] = len(dead)
        status["born"] = 0
        status["at_random"] = self._at_random
        if setting.core and setting.other_commitments:
            rows = setting.other_commitments[self._deaths % len(setting.other_commitments)]
            start = setting.in_kernel_form(setting.core.with_rows(rows), self.best()[1], stream)
            if start is not None:
                schedules[START] = start
                status["at_random"] = False
        self._deaths += 1
        self._lives[k] = Gains()
        self.colonies[k] = Colony(schedules, status, stream)

    def follow_rows(self) -> None:
        """Starts again from each population's elite, with the lazy rows added since."""
        before, self._setting = self._setting, self._setting.with_new_rows()
        starts = [
            self._setting.in_kernel_form(
                before.problem_of(x[ELITE]), before.power_of(x[ELITE]), stream
            )
            for x, _, stream in self.colonies
        ]
        self.colonies = [
            self._founded(start, colony.stream, at_random=False)
            for start, colony in zip(starts, self.colonies, strict=True)
            if start is not None
        ]
        self.rows_seen = len(before.problem.shared)
        self._record.best = np.inf
        self._lives = [Gains() for _ in self.colonies]

    @property
    def stalled(self) -> bool:
        most = _GENERATIONS + self._size // _SIZE_PER_GENERATION
        most *= _RANDOM_START_FACTOR if self._at_random else 1
        return self._generations >= most or self._record.has_stalled(self._patience)

    @property
    def _leader(self) -> Colony:
        return min(self.colonies, key=lambda colony: colony.status["record_cost"][0])

    @property
    def record_cost(self) -> float:
        """Of the cheapest feasible schedule; infinite until there is one."""
        return float(self._leader.status["record_cost"][0]) + self._setting.fixed_transition_cost

    def best(self, which: int = RECORD) -> tuple[Problem, Floats]:
        """The `RECORD` with its problem, or the `ELITE`, which may violate a shared row."""
        x = self._leader.schedules[which]
        return self._setting.problem_of(x), self._setting.power_of(x)
