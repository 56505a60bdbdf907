"""What the populations of one problem read, and their schedules in the kernels' form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.bfde.core import Core
from gridclear.solvers.bfde.model import (
    build_guide,
    build_model,
    storage_relaxed_models,
    unbalanced,
)
from gridclear.solvers.bfde.random_stream import Stream
from gridclear.solvers.bfde.schedule import (
    COST,
    EMISSION,
    OVERLOAD,
    SPARE_RESERVE,
    SURPLUS,
    TOTALS,
    TRANSITION_COST,
    Guide,
    Model,
)
from gridclear.solvers.bfde.switching import Switching, no_switching
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.shared import Totals


@dataclass(frozen=True, eq=False)
class Setting:
    """`problem` has the first commitment fixed. With a `core`, the search may switch its units."""

    problem: Problem
    prices: Totals
    lagrangian_mw: Floats
    around_mw: Floats
    least_cap_price: float = 0.0
    core: Core | None = None
    # For later bacteria to be born with, as the core's rows.
    other_commitments: Sequence[Flags] = ()
    _latest: dict[bytes, Problem] = field(default_factory=dict, init=False)

    @property
    def cap_price(self) -> float:
        """At first."""
        return max(-float(self.prices.emission[0]), self.least_cap_price)

    @property
    def _open_problem(self) -> Problem:
        return self.core.problem if self.core else self.problem

    @cached_property
    def model(self) -> Model:
        return build_model(self._open_problem, self.prices, self.around_mw)

    @cached_property
    def relaxed(self) -> list[Model]:
        """One for each storage unit, which take turns."""
        return storage_relaxed_models(self._open_problem, self.model)

    @cached_property
    def guide(self) -> Guide:
        problem = self._open_problem
        best_mw = self.lagrangian_mw.clip(problem.lo, problem.hi)
        return build_guide(problem, self.model, best_mw, -float(self.prices.emission[0]))

    @cached_property
    def switching(self) -> Switching:
        if self.core is None:
            return no_switching(self.problem.shape[0])
        limits = np.ascontiguousarray(self.core.problem.unit_periods[:, self.core.kind.units])
        return Switching(self.core.rules, limits, self.problem.off_record())

    @cached_property
    def fixed_transition_cost(self) -> float:
        """Of the starts and stops that cannot be switched, which the kernels leave out."""
        costs = self._open_problem.transition_cost
        return 0.0 if costs is None else float(costs.sum())

    def with_new_rows(self) -> "Setting":
        """With the lazy rows that have been added to the problem since."""
        return replace(self)

    def problem_of(self, x: Floats) -> Problem:
        """With the commitment of a schedule in the kernels' form."""
        if self.core is None:
            return self.problem
        rows = x[:, -TOTALS - len(self.core.kind.units) : -TOTALS].T > 0
        if rows.tobytes() not in self._latest:
            self._latest.clear()
            self._latest[rows.tobytes()] = self.core.with_rows(rows)
        return self._latest[rows.tobytes()]

    def merit_of(self, x: Floats) -> float:
        """A schedule's cost, with a penalty on its violations."""
        m = self.model
        violated_mw = np.abs(x[:, SURPLUS]) + x[:, OVERLOAD]
        short_mw = np.maximum(-x[:, SPARE_RESERVE], 0.0)
        cost = x[:, COST] + m.emission_price * x[:, EMISSION] + m.penalty * violated_mw
        return float((cost + min(m.penalty, m.short_reserve_price) * short_mw).sum())

    def power_of(self, x: Floats) -> Floats:
        """Of a schedule in the kernels' form, whose number of units may not be the problem's."""
        mw = np.zeros(self.problem.shape)
        size = min(mw.shape[1], len(self.model.units))
        mw[:, :size] = x[:, :size]
        return mw

    def in_kernel_form(self, problem: Problem, mw: Floats, stream: Stream) -> Floats | None:
        """A schedule with this problem's commitment; None if it cannot keep its ramps and zones."""
        if self.core is None:
            return unbalanced(problem, self.model, mw, stream)
        model = build_model(problem, self.prices, self.around_mw)
        if (x := unbalanced(problem, model, mw.clip(problem.lo, problem.hi), stream)) is None:
            return None
        assert problem.on is not None and problem.transition_cost is not None
        units = self.core.kind.units
        x[:, [TRANSITION_COST, COST]] += problem.transition_cost[:, units].sum(axis=1)[:, None]
        return np.hstack([x[:, :-TOTALS], problem.on[:, units], x[:, -TOTALS:]])
