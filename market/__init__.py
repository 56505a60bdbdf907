"""What a market is: its case, the audit of a schedule, settlement and file formats."""

from gridclear.market.audit import Audit, Violation, verify
from gridclear.market.case import Case
from gridclear.market.errors import Fault, InfeasibleError, InvalidInputError
from gridclear.market.formats import read_case

__all__ = [
    "Audit",
    "Case",
    "Fault",
    "InfeasibleError",
    "InvalidInputError",
    "Violation",
    "read_case",
    "verify",
]
