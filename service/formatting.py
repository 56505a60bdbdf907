"""Numbers, cases and results as short text, for both the terminal and the report."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridclear.market import Case
    from gridclear.v1.result_pb2 import Frontier, Result

_MAX_RANGES = 4


def number_text(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def price_decimals(prices: Iterable[float]) -> int:
    """Some markets quote prices in hundredths, which two decimals would hide."""
    return 2 if max(map(abs, prices), default=0.0) >= 10 else 4


def _plural(noun: str) -> str:
    return "buses" if noun == "bus" else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else _plural(noun)}"


def period_ranges(periods: Iterable[int]) -> str:
    """Such as "3, 17-21". Periods that are too scattered for that are counted."""
    given = set(periods)
    firsts = sorted(t for t in given if t - 1 not in given)
    lasts = sorted(t for t in given if t + 1 not in given)
    if len(firsts) > _MAX_RANGES:
        return counted(len(given), "period")
    return ", ".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))


def price_span(result: "Result") -> tuple[str, str, str]:
    """The lowest LMP, the mean price over the periods, and the highest LMP."""
    series = [bus.prices for bus in result.buses] or [result.prices]
    mean = sum(result.prices) / len(result.prices)
    decimals = price_decimals(result.prices)
    low, high = min(map(min, series)), max(map(max, series))
    return number_text(low, decimals), number_text(mean, decimals), number_text(high, decimals)


def price_quality(result: "Result") -> str:
    """How far unconverged prices may be from the best; empty if they have converged."""
    if result.prices_converged or not result.HasField("prices_converged"):
        return ""
    if not result.HasField("price_gap") or math.isinf(result.price_gap):
        return "not converged"
    return f"not converged; their bound is within {result.price_gap:.4%} of the lowest"


def shortfalls_mwh(result: "Result") -> list[tuple[str, str]]:
    """Unserved energy, surplus and reserve shortage, by name, where there is any."""
    series = {
        "unserved energy": result.unserved_mw,
        "surplus": result.surplus_mw,
        "reserve shortage": result.reserve_shortage_mw,
        **{f"shortage of {r.id}": r.shortage_mw for r in result.reserve_requirements},
    }
    hours = (result.period_minutes or 60.0) / 60
    return [(name, number_text(sum(mw) * hours)) for name, mw in series.items() if any(mw)]


def frontier_table(frontier: "Frontier") -> list[list[str]]:
    """The header, then a row for each point."""
    rows = [
        [str(k), *map(number_text, (point.welfare, point.cost, point.emission))]
        for k, point in enumerate(frontier.points, 1)
    ]
    return [["point", "welfare", "cost", "emission"], *rows]


def _counts(case: "Case") -> dict[str, int]:
    network = case.network
    return {
        "generator": case.units.generators,
        "customer": len(case.units.ids) - case.units.generators,
        "store": len(case.stores.ids),
        "bus": len(network.bus_ids) if network else 0,
        "line": len(network.line_ids) if network else 0,
        "link": len(network.link_ids) if network else 0,
    }


def size_in_words(case: "Case") -> str:
    always = "generator", "customer"
    words = {"store": "storage unit"}  # `case_summary` keeps "stores" as a JSON key
    counts = _counts(case).items()
    parts = [counted(n, words.get(noun, noun)) for noun, n in counts if n or noun in always]
    periods = f"{counted(case.periods, 'period')} of {case.period_minutes:g} minutes"
    return ", ".join([*parts, periods])


def case_summary(case: "Case") -> dict[str, Any]:
    """The case's size, and which parts of the model it uses."""
    units = case.units
    book = case.book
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
        "reserve products": case.reserves.product_ids,
        "emission": units.emission.any(),
        "start-ups": case.commitment.decided.any(),
        "storage": case.stores.ids,
        "network": case.network,
        "N-1": case.network and case.network.contingency.any(),
    }
    return {
        "name": case.name,
        "description": case.description,
        "periods": case.periods,
        "period_minutes": case.period_minutes,
        **{_plural(noun): count for noun, count in _counts(case).items()},
        "features": [name for name, used in features.items() if used],
    }
