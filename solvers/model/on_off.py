"""The interface of a kind of unit that is either on or off in each period.

It is all that the unit commitment stages know of such units. A commitment is an array of flags,
by period and by the kind's own units. A problem has at most one such kind.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from gridclear.market.case import Flags, Floats, Ints
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.subproblem import PricingProblem


@dataclass(frozen=True, eq=False)
class OnOffKind(Kind):
    units: Ints
    discrete: ClassVar[bool] = True

    @property
    @abstractmethod
    def must_be_on(self) -> Flags:
        """By period and own unit."""

    @abstractmethod
    def allows(self, on: Flags) -> Flags:
        """For each unit, whether this commitment keeps its rules."""

    @abstractmethod
    def restricted(self, must: Flags, may: Flags | bool = True) -> Self:
        """With these further rules on when its units are on."""

    @abstractmethod
    def fixed(self, problem: Problem, on: Flags, chosen: Flags | None = None) -> Problem:
        """The problem with the commitment of the chosen units, or of all, fixed.

        Limits cross (`lo > hi`) where a unit's ramps cannot follow it.
        """

    @abstractmethod
    def reduced_costs(self, pricing: PricingProblem, margin: float) -> Floats:
        """At least what being off, and being on, in each period adds to a unit's least cost.

        They are exact up to the margin.
        """

    def violation_mw(self, problem: Arrays, mw: Floats) -> float:
        """Power alone is no schedule until the commitment is `fixed`."""
        return np.inf

    def representatives(self, problem: Problem) -> Ints:
        """For each own unit, the first that is identical to it."""
        return np.arange(len(self.units))

    @property
    def counts(self) -> Ints:
        """How many identical units each one stands for."""
        return np.ones(len(self.units), np.int64)

    def aggregated(self, problem: Problem, representative: Ints) -> Problem:
        """The problem with each representative standing for all its like."""
        return problem

    def disaggregated(self, representative: Ints, counts: Ints, stops: Ints) -> Flags:
        """A commitment, from how many of each representative's like are on, and how many stop."""
        return counts > 0


def on_off_kind(problem: Problem) -> OnOffKind | None:
    return next((kind for kind in problem.kinds if isinstance(kind, OnOffKind)), None)


def committed(problem: Problem, on: Flags | None) -> Problem:
    """With a commitment of all its units fixed, if it has one to fix."""
    kind = on_off_kind(problem)
    return kind.fixed(problem, on[:, kind.units]) if kind and on is not None else problem
