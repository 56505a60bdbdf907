"""The stages that choose which units run: a first pattern from the prices, then better ones."""

import math

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.methods.proving import adopt
from gridclear.solvers.methods.stages import State
from gridclear.solvers.model.paths import ON, POWER, TABLES
from gridclear.solvers.model.tolerances import DUST_MW, TINY
from gridclear.solvers.programs.mixed import Mixed
from gridclear.solvers.schedules.infeasibility import by_branching, least_miss
from gridclear.solvers.schedules.obstacles import refusal
from gridclear.solvers.units.stoppable import Stoppable, stoppable_of
from gridclear.v1 import solve_pb2 as pb

_PARTLY_ON = 1e-6
# Where a pattern misses a row, that row's price moves by this share of a typical one, and then by
# ever more.
_FIRST_NUDGE, _NUDGE_GROWTH, _MOST_NUDGES = 0.02, 2.0, 12


def first_pattern(s: State, until: float) -> None:
    """No time limit cuts this short: every result needs a schedule."""
    kind = stoppable_of(s.problem)
    assert kind
    s.run.enter(pb.STAGE_RELAX)
    mw, duals = s.ascent.mixed(POWER), s.ascent.best.duals
    # Units that the mix has partly on are started, as too much is easier to mend than too little.
    wanted = s.ascent.mixed(ON)[:, kind.units] > _PARTLY_ON
    for nudge in range(_MOST_NUDGES):
        on = _pattern(s, kind, duals, wanted)
        adopt(s, mw, on, pb.STAGE_RELAX)
        if s.best.cost < math.inf:
            return
        problem = kind.settled(s.problem, on[:, kind.units])
        step = least_miss(problem, mw.clip(problem.lo, problem.hi), s.run)
        pull = np.zeros(len(s.problem.shared))
        for name in step.model.problem.shared.constraints:
            pull[s.problem.shared.rows_of(name)] = step.duals[
                step.model.problem.shared.rows_of(name)
            ]
        if not pull.any():
            break
        size = _FIRST_NUDGE * _NUDGE_GROWTH**nudge * s.problem.price_scale
        duals = s.problem.shared.padded(duals) + size * pull / max(np.abs(pull).max(), TINY)
        too_much = s.problem.cell_prices(s.problem.shared.prices(pull), mw) < -DUST_MW
        wanted = (on & ~too_much)[:, kind.units]
    _by_branching(s, mw)


def _pattern(s: State, kind: Stoppable, duals: Floats, wanted: Flags) -> Flags:
    """Each unit's best at the duals among those that are on where wanted, or else among all."""
    market, units = s.dual.market(duals)[0], kind.fleet.rules["unit"]
    paths, floors = np.ones((TABLES, *s.problem.shape)), np.zeros(s.problem.shape[1])
    kind.held(wanted).best_paths(market, units, paths, floors)
    kind.best_paths(market, np.flatnonzero(floors == np.inf), paths, floors)
    return np.asarray(paths[ON] > 0)


def _by_branching(s: State, mw: Floats) -> None:
    for _ in range(_MOST_NUDGES if len(s.problem.lossy) else 1):
        step = by_branching(s.problem, mw, s.run)
        assert isinstance(step.model, Mixed)
        mw = step.mw
        adopt(s, mw, step.model.counts(step.solution.z) > 0, pb.STAGE_RELAX)
        if s.best.cost < math.inf:
            return
    raise refusal([], proven=False)
