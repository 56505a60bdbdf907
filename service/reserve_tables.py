"""A result's reserve products and requirements as tables, for the terminal and the report."""

from statistics import fmean

from gridclear.market.formats.output.results import award_payment, awarded_mw
from gridclear.service.formatting import number_text, period_ranges
from gridclear.v1.result_pb2 import Result


def product_table(result: Result) -> list[list[str]]:
    """With its header. A participant's result has only its own awards."""
    hours = (result.period_minutes or 60.0) / 60
    rows = [["product", "holders", "mean MW", "most MW", "payment"]]
    for product, mw in awarded_mw(result).items():
        own = [award for award in result.reserve_awards if award.product == product]
        holders = sum(any(award.mw) for award in own)
        paid = sum(award_payment(award, hours) for award in own)
        rows.append([product, f"{holders:,}", *map(number_text, (fmean(mw), max(mw), paid))])
    return rows


def requirement_table(result: Result) -> list[list[str]]:
    """With its header. A participant's result has only the prices."""
    requirements = result.reserve_requirements
    in_full = any(requirement.required_mw for requirement in requirements)
    rows = [["requirement", "lowest price", "mean price", "highest price"]]
    rows[0] += ["mean MW", "short in"] * in_full
    for requirement in requirements:
        prices = requirement.prices
        rows.append([requirement.id, *map(number_text, (min(prices), fmean(prices), max(prices)))])
        if in_full:
            short = period_ranges(t for t, mw in enumerate(requirement.shortage_mw, 1) if mw)
            rows[-1] += [number_text(fmean(requirement.required_mw)), short or "none"]
    return rows
