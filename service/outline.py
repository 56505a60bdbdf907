"""Cases and figures in a few words, as the terminal and the report both show them."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridclear.market import Case


def figure(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def price_decimals(prices: Iterable[float]) -> int:
    """Some markets quote prices in hundredths, which two decimals would hide."""
    return 2 if max(map(abs, prices), default=0.0) >= 10 else 4


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def size_in_words(case: "Case") -> str:
    sellers = case.units.generators
    return (
        f"{counted(sellers, 'generator')}, {counted(len(case.units.ids) - sellers, 'customer')}, "
        f"{counted(case.periods, 'period')} of {case.period_minutes:g} minutes"
    )


def outline(case: "Case") -> dict[str, Any]:
    """The case's size, and which parts of the model it uses."""
    units, book = case.units, case.book
    ramps = [*units.ramp_up_mw_per_hour, *units.ramp_down_mw_per_hour]
    *_, valve_amplitude, _, _ = book.curves.T
    features = {
        "blocks": len(book.blocks),
        "valve points": valve_amplitude.any(),
        "fuels": (book.curve_start[1:] - book.curve_start[:-1] > 1).any(),
        "zones": any(units.zones_mw),
        "ramps": any(map(math.isfinite, ramps)),
        "losses": len(case.losses.units) or case.losses.b00,
        "reserve": case.reserve_mw.any(),
        "emission": units.emission.any(),
    }
    return {
        "name": case.name,
        "description": case.description,
        "periods": case.periods,
        "period_minutes": case.period_minutes,
        "generators": units.generators,
        "customers": len(units.ids) - units.generators,
        "features": [name for name, used in features.items() if used],
    }
