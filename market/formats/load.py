"""The demand that `--load` gives a case: in MW or as multiples of its own, typed or in a file."""

import os
import re
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

from gridclear.market.case.limits import MAX_MW, MAX_PERIODS
from gridclear.market.errors import InvalidInputError
from gridclear.market.formats.demand_file import Demand, read_demand_file
from gridclear.market.formats.draft import ReadOptions, warn
from gridclear.market.results.writing import listed
from gridclear.v1 import case_pb2 as pb

# A load in MW that is under both of these limits was probably meant as a factor.
_LARGEST_FACTOR = 2.0
_SUSPECT_SHARE_OF_PEAK = 0.1


def parse_load(load: str | float | Sequence[float], flag: str = "--load") -> list[float]:
    """MW such as 500, or 500,520.5,540 with one value a period."""
    text = load if isinstance(load, str) else ""
    try:
        parts = _parts(text) if text else [load] if isinstance(load, Real) else load
        values = [float(part) for part in parts]  # type: ignore[union-attr]
    except (TypeError, ValueError, OverflowError):
        values = []
    # In 1,050 the comma most likely marks thousands, and two periods would hide the slip.
    if not values or not all(abs(mw) <= MAX_MW for mw in values) or re.search(r"[, ]0\d", text):
        problem = f"{str(load)[:60]!r} is not a list of MW such as 500,520.5,540"
        raise InvalidInputError.at(flag, problem)
    if re.fullmatch(r"\d{1,2}[, ]\d{3}(\.\d*)?", text):
        warn(flag, f"{text} is read as two periods; for one, write {re.sub('[, ]', '', text)}")
    return values


def _parts(text: str) -> list[str]:
    """A row that is pasted from a paper has spaces in place of commas."""
    return text.split(",") if "," in text else text.split()


def given_demand(options: ReadOptions) -> Demand | None:
    """What `--load` gives, if it is there."""
    if (load := options.get("load")) is None:
        return None
    if not isinstance(load, str | os.PathLike):
        return Demand(parse_load(load))
    text = os.fspath(load)
    if os.path.isfile(text):  # noqa: PTH113 (a long list of MW is too long a name for Path)
        return read_demand_file(Path(text), options)
    if re.search(r"\.(csv|txt|xlsx)$", text, re.IGNORECASE):
        raise InvalidInputError.at("--load", f"there is no file {text!r}")
    return Demand(text)


def apply_load(case: pb.Case, load: list[float] | str, name: str) -> None:
    """Replaces the case's load. On a grid, the buses keep their shares of it."""
    if isinstance(load, str) and "%" in load:
        _scale(case, _factors(load), name)
        return
    load_mw = parse_load(load)
    peak_mw = max(case.load_mw, default=0.0)
    _fit_horizon(case, len(load_mw), name)
    if 0 < max(load_mw) <= min(_LARGEST_FACTOR, _SUSPECT_SHARE_OF_PEAK * peak_mw):
        warn("--load", f"is in MW; for shares of the case's {peak_mw:g} MW, write 60%,80%,...")
    if any(any(bus.load_mw) for bus in case.network.buses):
        warn("--load", f"comes on top of the loads that the buses of {name} have of their own")
    case.load_mw[:] = load_mw


def _factors(text: str) -> list[float]:
    parts = _parts(re.sub(r"\s+%", "%", text))
    if not all(re.fullmatch(r"\s*\d{1,6}(\.\d*)?%\s*", part) for part in parts):
        raise InvalidInputError.at("--load", f"{text[:60]!r} is not a list such as 60%,82.5%,100%")
    return [float(part.strip("% \t\r\n")) / 100 for part in parts]


def _scale(case: pb.Case, factors: list[float], name: str) -> None:
    loads = [owner.load_mw for owner in (case, *case.network.buses) if owner.load_mw]  # type: ignore[attr-defined]
    if not loads:
        raise InvalidInputError.at("--load", f"{name} has no load to take a share of; give MW")
    _fit_horizon(case, len(factors), name)
    for own in loads:
        if len(own) in (1, case.periods):  # validation reports any other length
            periods = range(max(len(own), len(factors)))
            own[:] = [round(own[t % len(own)] * factors[t % len(factors)], 9) for t in periods]


def _fit_horizon(case: pb.Case, values: int, name: str) -> None:
    """A case of one period, whose orders do not name it, gets a period for each value."""
    orders: list[pb.Offer | pb.Bid | pb.StorageOffer | pb.ReserveOffer]
    orders = [*case.offers, *case.bids, *case.storage_offers, *case.reserve_offers]
    if values > MAX_PERIODS:
        raise InvalidInputError.at("--load", f"is over the limit of {MAX_PERIODS:,} periods")
    if case.periods <= 1 and not any(order.periods for order in orders):
        case.periods = values
        if values > 1 and (
            out := [line.id for line in case.network.lines if line.out_periods == [1]]
        ):
            warn("--load", f"line {listed(out)} is out of service in period 1 only")
    if values not in (1, case.periods):
        problem = f"has {values} values for the {case.periods} periods of {name}"
        raise InvalidInputError.at("--load", problem)
