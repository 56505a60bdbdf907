"""Larger and harder markets, made from the bundled ones. No two of their units are alike."""

import json

import numpy as np
from google.protobuf.json_format import MessageToJson, ParseDict

from gridclear import Case, read_case
from gridclear.v1 import case_pb2 as pb


def enlarged(
    name: str, copies: int, *, periods: int | None = None, jitter: float = 0.05
) -> pb.Case:
    """Copies of a case's generators, each scaled in size and cost; losses are left out.

    More periods repeat the day's load, a little higher or lower each day.
    """
    rng, source = np.random.default_rng(0), read_case(name).to_message()
    case = pb.Case(periods=periods or source.periods)
    days = 1 - jitter * rng.random(-(-case.periods // source.periods))
    days[0] = 1.0
    for series in ("load_mw", "reserve_mw"):
        if day := list(getattr(source, series)):
            values = np.outer(days, np.resize(day, source.periods)).ravel()[: case.periods]
            getattr(case, series).extend(copies * values)
    for copy in range(copies):
        for unit, template in zip(source.generators, source.offers, strict=True):
            generator, offer = case.generators.add(), case.offers.add()
            generator.CopyFrom(unit)
            offer.CopyFrom(template)
            generator.id = offer.generator = f"{unit.id}-{copy}"
            offer.max_mw *= 1 + jitter * rng.random()
            for curve in offer.curves:
                curve.linear *= 1 + jitter * rng.uniform(-1, 1)
                curve.valve_frequency *= 1 + jitter * rng.uniform(-1, 1)
    return case


def with_zones(case: pb.Case, share: float = 0.5) -> pb.Case:
    """Gives a share of the generators two prohibited zones."""
    rng = np.random.default_rng(1)
    for generator, offer in zip(case.generators, case.offers, strict=True):
        span_mw = offer.max_mw - offer.min_mw
        for start in (0.15, 0.6) if span_mw and rng.random() < share else ():
            from_mw = offer.min_mw + span_mw * (start + 0.2 * rng.random())
            generator.prohibited_zones.add(from_mw=from_mw, to_mw=from_mw + 0.1 * span_mw)
    return case


def with_made_up_losses(case: pb.Case) -> pb.Case:
    """Every generator loses about 2%, by a dense matrix."""
    rng, size = np.random.default_rng(6), len(case.generators)
    ties = rng.normal(size=(size, 3))
    b = (np.eye(size) + ties @ ties.T / size) * 0.02 * size / case.load_mw[0]
    for generator, row in zip(case.generators, b, strict=True):
        case.losses.rows.add(generator=generator.id, b=row)
    return case


def smoothed(case: pb.Case, share: float) -> pb.Case:
    """Takes the valve points from a share of the generators."""
    rng = np.random.default_rng(2)
    for offer in case.offers:
        if rng.random() < share:
            for curve in offer.curves:
                curve.valve_amplitude = 0.0
    return case


def with_valve_units(day: Case, count: int = 10) -> pb.Case:
    """A real day with large valve-point units added, priced near its margin."""
    case, rng = day.to_message(), np.random.default_rng(3)
    price = float(np.median(day.book.blocks[:, 2]))
    for k in range(count):
        case.generators.add(id=f"valve-{k}", ramp_up_mw_per_hour=80, ramp_down_mw_per_hour=80)
        curve = pb.Curve(linear=price * rng.uniform(0.3, 1), quadratic=price * 1e-3)
        curve.valve_amplitude, curve.valve_frequency = 15 * price, rng.uniform(0.03, 0.06)
        case.offers.add(generator=f"valve-{k}", min_mw=50, max_mw=450, curves=[curve])
    return case


def with_losses(day: Case, count: int = 100) -> pb.Case:
    """A real day in which its largest generators lose a few percent, by a dense matrix."""
    case, rng = day.to_message(), np.random.default_rng(4)
    size_mw = np.zeros(len(day.units.ids))
    np.maximum.at(size_mw, day.book.unit, day.book.max_mw)
    units = np.argsort(-size_mw[: day.units.generators], kind="stable")[:count]
    case.load_mw[:] = 0.96 * day.load_mw  # or the first hour's ramps could not cover the loss
    ties = rng.normal(size=(len(units), 5))
    b = (np.eye(len(units)) + ties @ ties.T / len(units)) * 0.02 / size_mw[units].mean()
    for unit, row in zip(units, b, strict=True):
        case.losses.rows.add(generator=day.units.ids[unit], b=row)
    return case


def with_start_ups(day: Case) -> pb.Case:
    """A day in which every generator may stop. Larger ones switch more slowly, and cost more.

    All are on at first, so the day's own schedule stays feasible.
    """
    case, rng = day.to_message(), np.random.default_rng(5)
    generators = {generator.id: generator for generator in case.generators}
    for offer in case.offers:
        size_mw = sum(block.mw for block in offer.blocks)
        hours = 1 if size_mw < 50 else 3 if size_mw < 200 else 8
        rules = generators[offer.generator].commitment
        rules.min_up_hours = rules.min_down_hours = hours
        rules.startup_limit_mw = rules.shutdown_limit_mw = max(offer.min_mw, size_mw / 2)
        rules.initially_on = True
        offer.no_load_cost += size_mw * rng.uniform(1, 4)
        hot_cost = size_mw * rng.uniform(20, 60)
        offer.startup_costs.add(after_hours=hours, cost=hot_cost)
        offer.startup_costs.add(after_hours=2 * hours + 2, cost=2 * hot_cost)
    return case


def in_shorter_periods(day: Case, parts: int, *, interpolated: bool) -> pb.Case:
    """A day without a grid or stores, with each period cut into parts. Ramps are by the hour.

    Load and reserve repeat, or run straight from the middle of one period to that of the next.
    """
    case = day.to_message()
    case.periods, case.period_minutes = parts * day.periods, day.period_minutes / parts
    middles = (np.arange(case.periods) + 0.5) / parts - 0.5
    for series in (case.load_mw, case.reserve_mw):
        if series:
            whole = np.resize(series[:], day.periods)
            between = np.interp(middles, np.arange(day.periods), whole)
            series[:] = between if interpolated else whole.repeat(parts)
    orders: list[pb.Offer | pb.Bid] = [*case.offers, *case.bids]
    for order in orders:
        order.periods[:] = [(t - 1) * parts + k + 1 for t in order.periods for k in range(parts)]
    return case


def rounded(case: Case, digits: int) -> pb.Case:
    """With every number rounded to so many significant digits."""
    text = MessageToJson(case.to_message())
    document = json.loads(text, parse_float=lambda number: float(f"{float(number):.{digits}g}"))
    return ParseDict(document, pb.Case())
