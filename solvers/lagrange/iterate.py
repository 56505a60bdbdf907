"""The best multipliers so far, and how far from them the next step of the ascent may go."""

from dataclasses import dataclass

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.lagrange.dual import DualFunction, DualPoint
from gridclear.solvers.lp.program import typical
from gridclear.solvers.model.curves import emission_at
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.run import Run

# The first rounds leave out the ramps, which is far quicker. Subgradient steps go on for longer.
UNRAMPED_ROUNDS = 10
SUBGRADIENT_ROUNDS = 22
# Radii are relative to a multiplier's scale.
_COLD_START_RADIUS = 0.2
_WARM_START_RADIUS = 0.002
BOX_RADIUS = 0.05  # the widest that a box begins with


def cap_scale(problem: Problem) -> float:
    """The price of the emission cap at which emission would double a typical marginal cost."""
    s = problem.segments
    return problem.price_scale / typical(emission_at(s, (s["lo"] + s["hi"]) / 2).slope)


def multiplier_scales(problem: Problem, first_row: int = 0) -> Floats:
    """A typical size of each shared row's multiplier."""
    layout = problem.shared.layout
    rows = problem.shared.matrix[first_row:]
    emits = np.diff(rows[:, layout.emission(np.arange(layout.periods))].indptr) > 0
    return np.where(emits, cap_scale(problem) if emits.any() else 0.0, problem.price_scale)


@dataclass(eq=False)
class Iterate:
    """Where the units have narrower rules than in the case, it `proves` no bound."""

    dual: DualFunction
    run: Run
    proves: bool
    rounds: int
    best: DualPoint
    scale: Floats  # a typical size of each multiplier
    radius: Floats

    @classmethod
    def first(cls, dual: DualFunction, run: Run, duals: Floats | None, proves: bool) -> "Iterate":
        """From the given multipliers, or else from a typical price on each balance."""
        scale = multiplier_scales(dual.problem)
        warm = duals is not None
        start = scale * dual.problem.shared.equality if duals is None else duals
        radius = scale * (_WARM_START_RADIUS if warm else _COLD_START_RADIUS)
        best = dual.evaluate(start, ramped=warm)
        if proves:
            run.progress.report(lower_bound=best.lower_bound)
        return cls(dual, run, proves, SUBGRADIENT_ROUNDS * warm, best, scale, radius)

    def follow_rows(self) -> None:
        """Makes room for the lazy rows that have been added."""
        if len(self.scale) < len(self.dual.problem.shared):
            scale = multiplier_scales(self.dual.problem, len(self.scale))
            self.scale = np.append(self.scale, scale)
            self.radius = np.append(self.radius, BOX_RADIUS * scale)

    def evaluate(self, duals: Floats) -> DualPoint:
        point = self.dual.evaluate(duals, ramped=self.rounds >= UNRAMPED_ROUNDS)
        if self.proves:
            self.run.progress.report(lower_bound=point.lower_bound)
        return point
