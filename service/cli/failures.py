"""Turns an exception into a message on stderr and an exit status."""

import os
import sys
import traceback

EXIT_FAILURE, EXIT_BAD_INPUT, EXIT_INFEASIBLE = 1, 2, 3


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def report_failure(error: Exception) -> int:
    from gridclear.market import InfeasibleError, InvalidInputError

    if os.environ.get("GRIDCLEAR_TRACEBACK"):
        traceback.print_exception(error)
    lines = (str(error) or type(error).__name__).split("\n")
    print("error:", "\n  ".join(map(printable, lines)), file=sys.stderr)
    if isinstance(error, InvalidInputError):
        return EXIT_BAD_INPUT
    return EXIT_INFEASIBLE if isinstance(error, InfeasibleError) else EXIT_FAILURE
