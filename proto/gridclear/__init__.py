"""Clear electricity markets: `clear(read_case(path))`, or `Client` for a running service.

Names load on first use, so that importing one part never pays for the others.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridclear.market import Case as Case
    from gridclear.market import InfeasibleError as InfeasibleError
    from gridclear.market import InvalidInputError as InvalidInputError
    from gridclear.market import TimeLimitError as TimeLimitError
    from gridclear.market import read_case as read_case
    from gridclear.market import result_frames as result_frames
    from gridclear.service import Client as Client
    from gridclear.solvers import clear as clear
    from gridclear.v1.result_pb2 import Result as Result
    from gridclear.v1.solve_pb2 import SolveOptions as SolveOptions

__version__ = "0.2.0"
_HOMES = {
    "Case": "market",
    "Client": "service",
    "InfeasibleError": "market",
    "InvalidInputError": "market",
    "Result": "v1.result_pb2",
    "SolveOptions": "v1.solve_pb2",
    "TimeLimitError": "market",
    "clear": "solvers",
    "read_case": "market",
    "result_frames": "market",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gridclear' has no attribute {name!r}")
    return getattr(import_module(f"gridclear.{_HOMES[name]}"), name)
