"""The methods that `SolveOptions.solver` can name, and the check of a run's options."""

import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.solvers import auto
from gridclear.solvers.outcome import Outcome
from gridclear.solvers.problem import Problem
from gridclear.solvers.run import Run
from gridclear.v1.solve_pb2 import SolveOptions

MOST_ISLANDS = 256


class Parameter(NamedTuple):
    """A setting of a method, with its allowed range."""

    default: float
    lowest: float
    highest: float
    meaning: str


@dataclass(frozen=True)
class Method:
    """`warm_up` compiles what a problem needs, before the run's clock starts."""

    summary: str
    solve: Callable[[Problem, Run, Executor | None], Outcome]
    warm_up: Callable[[Problem, Run], None]
    parameters: Mapping[str, Parameter] = field(default_factory=dict)


_BFDE_PARAMETERS = {
    "bacteria": Parameter(0, 0, 100, "bacteria on each island; 0 sizes it to the case"),
    "chemotaxis": Parameter(1, 0, 1, "0 turns tumbling and swimming off"),
    "reproduction": Parameter(1, 0, 1, "0 turns DE reproduction off"),
    "dispersal": Parameter(1, 0, 1, "0 turns dispersal off"),
}
METHODS = {
    "auto": Method(
        "The exact path on a convex case, else BF-DE from the relaxation's schedule.",
        auto.solve,
        auto.warm_up_unless_convex,
        _BFDE_PARAMETERS,
    ),
    "bfde": Method(
        "BF-DE from a random start, on any case.",
        auto.solve_from_random,
        auto.warm_up_always,
        _BFDE_PARAMETERS,
    ),
    "exact": Method(
        "One linear or quadratic program; refuses a non-convex case.",
        auto.solve_exactly,
        lambda problem, run: None,
    ),
}


def check_options(options: SolveOptions) -> None:
    """Raises `InvalidInputError` with all that is wrong with the options."""
    if faults := [Fault(f"options.{name}", message) for name, message in _flaws(options)]:
        raise InvalidInputError(faults)


def _flaws(options: SolveOptions) -> Iterator[tuple[str, str]]:
    for name in ("seed", "threads", "islands"):
        if getattr(options, name) < 0:
            yield name, f"must be 0 or more, not {getattr(options, name)}"
    if options.islands > MOST_ISLANDS:
        yield "islands", f"must be at most {MOST_ISLANDS}, not {options.islands}"
    for name in ("time_limit_seconds", "max_evaluations"):
        if options.HasField(name) and not 0 < getattr(options, name) < math.inf:  # type: ignore[arg-type]
            yield name, f"must be a finite number above 0, not {getattr(options, name):g}"
    if not 0 <= options.gap_tolerance < math.inf:
        yield "gap_tolerance", f"must be a finite number from 0 up, not {options.gap_tolerance:g}"
    if any(count < 0 for count in options.effort.steps):
        yield "effort.steps", "must not be negative"
    solver = options.solver or "auto"
    if solver not in METHODS:
        yield "solver", _unknown("solver", solver, list(METHODS))
        return
    known = METHODS[solver].parameters
    for name, value in sorted(options.parameters.items()):
        if name not in known:
            yield f"parameters[{name}]", _unknown(f"{solver} parameter", name, list(known))
        elif not known[name].lowest <= value <= known[name].highest:
            limits = f"{known[name].lowest:g} to {known[name].highest:g}"
            yield f"parameters[{name}]", f"must be from {limits}, not {value:g}"


def _unknown(kind: str, name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"there are: {', '.join(known) or 'none'}"
    return f"there is no {kind} {name!r}; {hint}"
