"""The demand that `--load` gives to a file that has none."""

import re
from collections.abc import Sequence
from numbers import Real

from gridclear.market.errors import InvalidInputError
from gridclear.market.formats.draft import warn
from gridclear.market.limits import MAX_MW, MAX_PERIODS
from gridclear.v1 import case_pb2 as pb


def parse_load(load: str | float | Sequence[float], flag: str = "--load") -> list[float]:
    """MW such as 500, or 500,520.5,540 with one value a period."""
    text = load if isinstance(load, str) else ""
    try:
        parts = text.split(",") if text else [load] if isinstance(load, Real) else load
        values = [float(part) for part in parts]  # type: ignore[union-attr]
    except (TypeError, ValueError, OverflowError):
        values = []
    # In 1,050 the comma most likely marks thousands, and two periods would hide the slip.
    if not values or not all(abs(mw) <= MAX_MW for mw in values) or re.search(r",0\d", text):
        problem = f"{str(load)[:60]!r} is not a list of MW such as 500,520.5,540"
        raise InvalidInputError.at(flag, problem)
    if re.fullmatch(r"\d{1,2},\d{3}(\.\d*)?", text):
        warn(flag, f"{text} is read as two periods; for one, write {text.replace(',', '')}")
    return values


def set_load(case: pb.Case, load_mw: list[float], name: str) -> None:
    """A case whose orders name no period gets as many periods as there are values."""
    orders: list[pb.Offer | pb.Bid] = [*case.offers, *case.bids]
    if case.load_mw:
        raise InvalidInputError.at("--load", f"{name} has a load of its own")
    if len(load_mw) > MAX_PERIODS:
        raise InvalidInputError.at("--load", f"is over the limit of {MAX_PERIODS:,} periods")
    if case.periods <= 1 and not any(order.periods for order in orders):
        case.periods = len(load_mw)
    if len(load_mw) not in (1, case.periods):
        problem = f"has {len(load_mw)} values for the {case.periods} periods of {name}"
        raise InvalidInputError.at("--load", problem)
    case.load_mw.extend(load_mw)
