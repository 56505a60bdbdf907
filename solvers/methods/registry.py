"""The methods that `SolveOptions.solver` can name, and the check of a run's options."""

import difflib
import inspect
import math
import os
import re
import runpy
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from importlib.metadata import entry_points
from types import MappingProxyType

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.solvers.methods import auto
from gridclear.solvers.methods.loading import warm_up_always, warm_up_unless_convex
from gridclear.solvers.methods.method import Method, search_then_bound
from gridclear.solvers.methods.plugin import Proposer, search_with
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.papers import driver
from gridclear.solvers.papers.catalogue import PAPERS, Paper
from gridclear.solvers.run import Run
from gridclear.solvers.run.parameter import Parameter
from gridclear.v1.solve_pb2 import SolveOptions

MAX_ISLANDS = 256
_BFDE_PARAMETERS = {
    "bacteria": Parameter(0, 0, 100, "bacteria in each population; 0 suits the case", whole=True),
    "chemotaxis": Parameter(1, 0, 1, "0 turns tumbling and swimming off"),
    "reproduction": Parameter(1, 0, 1, "0 turns DE reproduction off"),
    "dispersal": Parameter(1, 0, 1, "0 turns dispersal off"),
    "switching": Parameter(1, 0, 1, "0 keeps the search from changing the commitment"),
    "branching": Parameter(1, 0, 1, "0 turns all branching off, but for a first schedule"),
}


def _published(paper: Paper) -> Method:
    def warm_up(problem: Problem, run: Run) -> None:
        warm_up_always(problem, run, driver.kernel_of(paper))

    search = partial(driver.search, paper)
    solve = partial(search_then_bound, search)
    return Method(paper.summary, solve, warm_up, paper.parameters, search)


_METHODS = {
    "auto": Method(
        "The exact path on a convex case, else BF-DE from the relaxation's schedule.",
        auto.solve,
        warm_up_unless_convex,
        _BFDE_PARAMETERS,
    ),
    "bfde": Method(
        "BF-DE on any case: from a random start, or from the first commitment.",
        partial(auto.solve, random_start=True),
        warm_up_always,
        _BFDE_PARAMETERS,
    ),
    "exact": Method(
        "One linear or quadratic program; refuses a non-convex case.",
        auto.solve_exactly,
        lambda problem, run: None,
    ),
    **{name: _published(paper) for name, paper in PAPERS.items()},
}

_loading = threading.RLock()
_loaded: set[str] = set()


def register_solver(name: str, propose: Proposer, /, **parameters: float) -> None:
    """Add a solver of your own to this process.

    Args:
        name: The name to give as `SolveOptions.solver`, of letters, digits, `-`, `_` and `.`.
        propose: A generator function that takes a `Search`, yields schedules in MW, and is sent a
            `Trial` for each. The first line of its docstring is the solver's summary.
        **parameters: The solver's parameters, with their default values.

    Raises:
        ValueError: The name is malformed or taken, or `propose` is not a generator function.
    """
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", name, re.ASCII):
        raise ValueError(f"a solver's name has letters, digits, '-', '_' and '.', unlike {name!r}")
    if not inspect.isgeneratorfunction(propose):
        raise ValueError(f"the solver {name!r} must be a generator function that yields schedules")
    if name in _METHODS:
        raise ValueError(f"there is already a solver {name!r}")
    search = partial(search_with, propose)
    most = sys.float_info.max
    _METHODS[name] = Method(
        (inspect.getdoc(propose) or "A plug-in.").splitlines()[0],
        partial(search_then_bound, search),
        warm_up_always,
        {key: Parameter(float(value), -most, most, "") for key, value in parameters.items()},
        search,
    )


def list_solvers() -> Mapping[str, Method]:
    """List all solvers, after loading the plug-ins that are installed or in `GRIDCLEAR_PLUGINS`.

    Only whoever starts the process chooses the plug-ins: no option or request can name code to run.

    Returns:
        A read-only mapping from name to solver, each with its `summary` and `parameters`.

    Raises:
        InvalidInputError: A plug-in cannot be loaded.
    """
    paths = os.environ.get("GRIDCLEAR_PLUGINS", "").split(os.pathsep)
    with _loading:
        loaders = _installed() | {path: partial(runpy.run_path, path) for path in paths if path}
        for source, load in loaders.items():
            if source not in _loaded:
                _load_plugin(source, load)
    return MappingProxyType(_METHODS)


@cache
def _installed() -> dict[str, Callable[[], object]]:
    return {point.value: point.load for point in entry_points(group="gridclear.solvers")}


def _load_plugin(source: str, load: Callable[[], object]) -> None:
    _loaded.add(source)
    try:
        load()
    except Exception as error:
        _loaded.remove(source)
        message = f"the plug-in cannot be loaded: {type(error).__name__}: {error}"
        raise InvalidInputError.at(source, message) from error


def chosen_method(options: SolveOptions) -> Method:
    """The method of valid options. A built-in one loads no plug-in, so that none can break it."""
    check_options(options)
    return _METHODS[options.solver or "auto"]


def check_options(options: SolveOptions) -> None:
    """Check solver options without solving anything.

    Args:
        options: The options to check.

    Raises:
        InvalidInputError: A value is out of range, the solver or a parameter is unknown, or a
            plug-in cannot be loaded.
    """
    if faults := [Fault(f"options.{name}", message) for name, message in _flaws(options)]:
        raise InvalidInputError(faults)


def _flaws(options: SolveOptions) -> Iterator[tuple[str, str]]:
    for name in ("seed", "threads", "islands"):
        if getattr(options, name) < 0:
            yield name, f"must be 0 or more, not {getattr(options, name)}"
    if options.islands > MAX_ISLANDS:
        yield "islands", f"must be at most {MAX_ISLANDS}, not {options.islands}"
    for name in ("time_limit_seconds", "max_evaluations"):
        if options.HasField(name) and not 0 < getattr(options, name) < math.inf:  # type: ignore[arg-type]
            yield name, f"must be a finite number above 0, not {getattr(options, name):g}"
    if options.strict_time_limit and not options.HasField("time_limit_seconds"):
        yield "strict_time_limit", "needs a time limit"
    if not 0 <= options.gap_tolerance < math.inf:
        yield "gap_tolerance", f"must be a finite number from 0 up, not {options.gap_tolerance:g}"
    if any(count < 0 for count in options.effort.steps):
        yield "effort.steps", "must not be negative"
    if any(count < 0 for count in options.effort.cut_step_finds.values()):
        yield "effort.cut_step_finds", "must not be negative"
    solver = options.solver or "auto"
    if solver not in _METHODS and solver not in list_solvers():
        yield "solver", _unknown("solver", solver, list(_METHODS))
        return
    known = _METHODS[solver].parameters
    for name, value in sorted(options.parameters.items()):
        if name not in known:
            yield f"parameters[{name}]", _unknown(f"{solver} parameter", name, list(known))
        elif not known[name].lowest <= value <= known[name].highest:
            limits = f"{known[name].lowest:g} to {known[name].highest:g}"
            yield f"parameters[{name}]", f"must be from {limits}, not {value:g}"
        elif known[name].whole and value != int(value):
            yield f"parameters[{name}]", f"must be a whole number, not {value:g}"


def _unknown(kind: str, name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"there are: {', '.join(known) or 'none'}"
    return f"there is no {kind} {name!r}; {hint}"
