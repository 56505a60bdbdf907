"""Case in, result out, with no I/O. Only a non-convex case or `warm_up` loads numba."""

from gridclear.solvers.auto import warm_up
from gridclear.solvers.clearing import clear
from gridclear.solvers.methods import check_options
from gridclear.solvers.run import CancelledError
from gridclear.solvers.tradeoff import frontier

__all__ = ["CancelledError", "check_options", "clear", "frontier", "warm_up"]
