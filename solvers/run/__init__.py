"""One solve: its time `Budget`, its `Progress`, and the `Replay` that can repeat it.

All work that a time limit can cut short goes through `Run`, which counts its steps. A replay
follows those counts instead of the clock, and so repeats the run bit for bit. A step that is cut
short may already have reported schedules or bounds. A replay takes it as far as the last of those.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Protocol, TypeVar

from gridclear.solvers.run.budget import GRACE_SECONDS, Budget, Signal, TimeUpError, cores
from gridclear.solvers.run.compiling import Compilable, load
from gridclear.solvers.run.progress import Listener, Progress
from gridclear.solvers.run.replay import Replay, Steps
from gridclear.v1 import solve_pb2 as pb

T = TypeVar("T")


class LazyRows(Protocol):
    def __len__(self) -> int: ...
    def truncate(self, count: int) -> None: ...


class Run:
    def __init__(
        self,
        options: pb.SolveOptions,
        hours: float,
        cancel: Signal | None = None,
        listener: Listener | None = None,
        defaults: Mapping[str, float] | None = None,
    ) -> None:
        self.options = options
        self.parameters = {**(defaults or {}), **options.parameters}
        self.threads = options.threads or cores()
        self.budget = Budget(options, cancel, self._has_failed)
        self.progress = Progress(options, hours, lambda: self.budget.seconds, listener)
        self.replay = Replay(options)
        self.plan: list[pb.PlannedStage] = []  # as followed so far
        # Rows that a cut step has added must go with it, or a replay would not have them.
        self.lazy_rows: LazyRows | None = None
        self._hours = hours
        self._stage = pb.PlannedStage(time_share=1.0)

    def _has_failed(self) -> bool:
        """Whether a strict time limit has passed with no schedule."""
        waiting = self.budget.strict and self.progress.cost == math.inf and not self.replay.active
        return waiting and self.budget.has_passed(1.0, GRACE_SECONDS)

    def check(self) -> None:
        """Raises if the solve is cancelled, or the work under way has run out of time."""
        self.budget.check()

    def enter(self, stage: pb.Stage.ValueType) -> None:
        """Books the time from now on under this part of the solver."""
        self.check()
        self.progress.enter(stage)

    def load(self, kernels: Sequence[Compilable]) -> None:
        """Compiles kernels, or loads them from their cache, in time that does not count."""
        with self.budget.paused():
            load(kernels, self.progress.announce_compiling)

    def for_side_problem(self, target_cost: float) -> "Run":
        run = Run(pb.SolveOptions(seed=self.options.seed, threads=self.threads), self._hours)
        run.budget = self.budget.for_side_problem()
        run.progress.target_cost = target_cost
        return run

    def begin(
        self,
        name: str,
        time_share: float = 1.0,
        status: pb.StageStatus.ValueType = pb.STAGE_STATUS_RAN,
    ) -> None:
        """Goes on to a stage of the plan, whose loops end by this share of the time limit."""
        self._stage = pb.PlannedStage(name=name, time_share=time_share, status=status)
        self.plan.append(self._stage)
        if status == pb.STAGE_STATUS_OUT_OF_TIME:
            self.replay.recorded.skipped_stages.append(name)

    def is_too_late_for(self, name: str, latest_start: float) -> bool:
        if self.replay.active:
            return name in self.replay.skipped_stages
        return self.budget.has_passed(latest_start)

    def forget_work(self) -> None:
        """For a result that rests on none of it, so that a replay need do none."""
        self.plan.clear()
        self.replay.recorded.Clear()
        self.progress.forget_work()

    def repeat(self, step: Callable[[], bool], until: float | None = None) -> bool:
        """Calls `step` until it returns True, and says whether it did. Calls must not nest.

        No step begins after the share `until` of the time limit, by default that of the stage.
        """
        share = self._stage.time_share if until is None else until
        replayed = self.replay.next_steps(self._stage.name)
        count = finds = 0
        done = False
        while not done and (
            count < replayed.completed if replayed else not self.budget.has_passed(share)
        ):
            outcome, finds = self._take(step)
            if outcome is None:
                break
            done = outcome
            count += 1
        if replayed and replayed.finds and not done:
            finds = self._take(step, replayed.finds)[1]
        self.replay.record(self._stage.name, Steps(count, finds))
        return done

    def _take(self, step: Callable[[], bool], last_find: int = 0) -> tuple[bool | None, int]:
        """The step's value, and 0. If it is cut short, None and the finds that it reported."""
        rows = 0 if self.lazy_rows is None else len(self.lazy_rows)
        finds_before = self.progress.finds

        def is_over() -> bool:
            if self.replay.active:
                return 0 < last_find <= self.progress.finds - finds_before
            return self.budget.has_passed(1.0, GRACE_SECONDS)

        try:
            with self.budget.cutting(is_over):
                self.check()
                done = step()
            if not last_find:  # else it is cut, though it ended before it looked at the clock
                return bool(done), 0
        except TimeUpError:
            pass
        if self.lazy_rows is not None:
            self.lazy_rows.truncate(rows)
        return None, self.progress.finds - finds_before

    def once(self, work: Callable[[], T], until: float | None = 1.0) -> T | None:
        """The value of work that is one step; None if the time limit skips or cuts it."""
        values: list[T] = []

        def step() -> bool:
            values.append(work())
            return True

        return values[0] if self.repeat(step, until) else None

    def attempt(self, work: Callable[[], T]) -> T | None:
        """`once`, for work that only a strict time limit may skip or cut."""
        if not self.budget.strict:
            return work()
        done = self.once(lambda: [work()])
        if done is None and self.progress.cost == math.inf:
            raise self.budget.failure()
        return done[0] if done else None

    def beside(self, work: Callable[[], object], step: Callable[[], None]) -> int:
        """Does the work. Meanwhile, under a time limit, a spare thread repeats the step.

        Returns how often it did. The two must share nothing, since a replay takes them in turn.
        """
        count = 0
        ended = Event()

        def repeat_step() -> None:
            nonlocal count
            while not (ended.is_set() or self.budget.has_passed(self._stage.time_share)):
                step()
                count += 1

        with ThreadPoolExecutor(1) as spare:
            is_spare = self.budget.timed and self.threads > 1 and not self.replay.active
            steps = spare.submit(repeat_step if is_spare else lambda: None)
            try:
                work()
            finally:
                ended.set()
        steps.result()
        replayed = self.replay.next_steps(self._stage.name)
        while replayed and count < replayed.completed:
            self.check()
            step()
            count += 1
        self.replay.record(self._stage.name, Steps(count))
        return count

    def count_callbacks(self, work: Callable[[Callable[[], bool]], None]) -> int | None:
        """Runs a native solver, which calls its argument now and then to ask whether to stop.

        Returns None if it ended by itself. Otherwise it returns the number of the callback that
        stopped it, or 0 if it never began. A replay stops it at the same callback.
        """
        share = self._stage.time_share
        replayed = self.replay.next_steps(self._stage.name)
        calls = 0
        stopped = replayed.completed == 0 if replayed else self.budget.has_passed(share)

        def must_stop() -> bool:
            nonlocal calls, stopped
            if not stopped:
                calls += 1
                stopped = (
                    2 * calls == replayed.completed if replayed else self.budget.has_passed(share)
                )
            return stopped

        def is_over() -> bool:
            return not replayed and self.budget.has_passed(share, GRACE_SECONDS)

        try:
            with self.budget.cutting(is_over):
                if not stopped:
                    work(must_stop)
        except TimeUpError:
            stopped = True
        # Each callback is two steps, and an end without a stop is one more.
        self.replay.record(self._stage.name, Steps(2 * calls + (not stopped)))
        return calls if stopped else None
