"""Case in, result out, with no I/O. Only a search or `warm_up` loads numba."""

from gridclear.solvers.auto import warm_up
from gridclear.solvers.clearing import clear
from gridclear.solvers.comparison import Comparison, compare
from gridclear.solvers.methods import check_options, list_solvers, register_solver
from gridclear.solvers.plugin import Search, Trial
from gridclear.solvers.run import CancelledError
from gridclear.solvers.tradeoff import frontier

__all__ = [
    "CancelledError",
    "Comparison",
    "Search",
    "Trial",
    "check_options",
    "clear",
    "compare",
    "frontier",
    "list_solvers",
    "register_solver",
    "warm_up",
]
