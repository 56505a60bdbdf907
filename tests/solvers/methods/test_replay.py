"""A time limit may fall anywhere, also inside a step that has already found something."""

import math
from types import SimpleNamespace

from gridclear import Case, SolveOptions, clear, read_case
from gridclear.service.rules.timeline import laid_on
from gridclear.solvers.model import run
from tests.solvers.methods.test_control import bits


def cut_short(case, options, monkeypatch):
    """The clock stands still, and then runs out in the first such step."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    check = run.Run.check

    def ticking(self):
        in_a_step = self.limit_seconds < self._abort_seconds < math.inf
        clock.now += 1000 if in_a_step and self._finds else 0
        check(self)

    with monkeypatch.context() as patch:
        patch.setattr(run, "time", clock)
        patch.setattr(run.Run, "check", ticking)
        return clear(case, options)


def test_a_replay_keeps_what_a_step_had_found_when_the_limit_cut_it(monkeypatch):
    evening = Case.from_message(laid_on(read_case("grid30-day").to_message(), [20, 21, 22]))
    options = SolveOptions(time_limit_seconds=1, threads=1)
    result = cut_short(evening, options, monkeypatch)
    options.effort.CopyFrom(result.effort)
    assert bits(clear(evening, options)) == bits(result)
    options.effort.ClearField("cut_step_finds")
    assert clear(evening, options).generators != result.generators
