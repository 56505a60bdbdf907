"""A time limit may fall anywhere, also inside a step that has already found something."""

from types import SimpleNamespace

from gridclear import Case, SolveOptions, clear, read_case
from gridclear.service.rules.timeline import laid_on
from gridclear.solvers.run import budget
from tests.solvers.methods.test_control import bits


def cut_short(case, options, schedules, monkeypatch):
    """The clock creeps, and runs out just after the run has reported so many schedules."""
    clock, seen = SimpleNamespace(now=0.0), set()

    def perf_counter():
        clock.now += 0.2  # so that every report is passed on
        return clock.now

    def listen(progress):
        seen.add(progress.welfare)
        clock.now += 2 * options.time_limit_seconds * (len(seen) > schedules)

    with monkeypatch.context() as patch:
        patch.setattr(budget, "time", SimpleNamespace(perf_counter=perf_counter))
        return clear(case, options, progress=listen)


def test_a_replay_keeps_what_a_step_had_found_when_the_limit_cut_it(monkeypatch):
    morning = Case.from_message(laid_on(read_case("grid30-day").to_message(), [6, 7]))
    # With the search idle, branching finds a schedule, and polishes it in the same step.
    idle = dict.fromkeys(("switching", "chemotaxis", "dispersal", "reproduction"), 0)
    mattered = []
    for schedules in (1, 2, 3, 4):
        options = SolveOptions(time_limit_seconds=1e6, threads=1, parameters=idle)
        result = cut_short(morning, options, schedules, monkeypatch)
        options.effort.CopyFrom(result.effort)
        assert bits(clear(morning, options)) == bits(result)
        options.effort.ClearField("cut_step_finds")
        mattered.append(clear(morning, options).generators != result.generators)
    assert any(mattered)
