"""The key figures of a result (welfare, prices, shortfalls), for the gauges and the status."""

import math
from statistics import fmean
from typing import Any

from gridclear.market.formats.output.results import awarded_mw
from gridclear.market.results.writing import proven_gap
from gridclear.service.rules.publication import payment_gap
from gridclear.service.rules.unit_notes import find_notes
from gridclear.service.store.db import schema
from gridclear.service.store.db.database import upsert
from gridclear.service.store.records.events import Change
from gridclear.v1.auction_pb2 import Auction
from gridclear.v1.result_pb2 import Result

_UPSERT = upsert(schema.figures)


def record(change: Change, auction: Auction, result: Result, first: int) -> dict[str, Any]:
    """Store them as those of the market's latest result, and return them."""
    figures = figures_of(auction, result, first)
    figures["last_success_timestamp_seconds"] = change.now.timestamp()
    row = {"market_id": auction.market_id, "figures": figures}
    change.connection.execute(_UPSERT[change.connection.dialect.name], row)
    return figures


def figures_of(auction: Auction, result: Result, first: int) -> dict[str, Any]:
    """`first` is the first period that the result decided."""
    hours = auction.period_minutes / 60
    settlement = result.settlement
    uplift = sum(sum(account.make_whole) for account in settlement.accounts)
    flows = [settlement.load_payment, *(account.energy for account in settlement.accounts)]
    # Each payment is counted where it is made and where it is received.
    turnover = sum(sum(map(abs, flow)) for flow in flows) / 2
    requirements = result.reserve_requirements
    by_period = zip(*(bus.prices for bus in result.buses), strict=True)
    figures = {
        "auction_id": auction.id,
        "version": auction.version,
        "last_solve_seconds": result.solve_seconds,
        "welfare": result.welfare,
        "emission": result.emission,
        "unserved_mwh": sum(result.unserved_mw) * hours,
        "surplus_mwh": sum(result.surplus_mw) * hours,
        "reserve_shortage_mwh": sum(result.reserve_shortage_mw) * hours,
        "requirement_shortage_mwh": {r.id: sum(r.shortage_mw) * hours for r in requirements},
        "requirement_price_mean": {r.id: fmean(r.prices) for r in requirements},
        "product_award_mwh": {
            product: sum(mw) * hours for product, mw in awarded_mw(result).items()
        },
        "uplift": uplift,
        "uplift_ratio": uplift / max(turnover, 1.0),
        "overruled_ramps": len(find_notes(result)),
        "price_min": min(result.prices),
        "price_mean": fmean(result.prices),
        "price_max": max(result.prices),
        "congestion_rent": sum(settlement.congestion_rent),
        "binding_lines": len({binding.line for binding in result.binding_lines}),
        "price_spread": max((max(prices) - min(prices) for prices in by_period), default=0.0),
    }
    # JSON has no infinity.
    for name, gap in (
        ("gap_ratio", proven_gap(result)),
        ("payment_gap_ratio", payment_gap(result, first)),
    ):
        if math.isfinite(gap):
            figures[name] = gap
    unconverged = result.HasField("prices_converged") and not result.prices_converged
    figures["unproven"] = int(unconverged or not result.HasField("welfare_bound"))
    return figures
