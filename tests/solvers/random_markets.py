"""Small random markets with every feature on, and their optimum by brute force.

The brute force reads the case document itself and shares no code with the product.
"""

import itertools
import math

import numpy as np


def _curve(rng, selling, convex):
    curve = {"constant": rng.uniform(0, 30), "linear": rng.uniform(-5, 50)}
    sign = (1 if selling else -1) if convex or rng.random() < 0.8 else (-1 if selling else 1)
    curve["quadratic"] = sign * rng.uniform(0, 0.3) * (rng.random() < 0.8)
    if not convex and rng.random() < 0.6:
        curve |= {"valve_amplitude": rng.uniform(5, 80), "valve_frequency": rng.uniform(0.05, 0.5)}
    return curve


def _order(rng, selling, convex):
    min_mw = int(rng.integers(0, 15)) * int(rng.random() < 0.5)
    order = {"min_mw": min_mw, "max_mw": min_mw + int(rng.integers(10, 45))}
    if rng.random() < 0.4:
        prices = 5.0 * rng.integers(-1, 12, 3)
        if convex or rng.random() < 0.6:
            prices = np.sort(prices)[:: 1 if selling else -1]
        order["blocks"] = [{"mw": 20, "price": price} for price in prices.tolist()]
        return order | ({"no_load_cost": rng.uniform(0, 50)} if selling else {})
    order["curves"] = [_curve(rng, selling, convex)]
    if not convex and rng.random() < 0.3:
        border = {"up_to_mw": int(rng.integers(min_mw, order["max_mw"] + 1))}
        order["curves"].insert(0, _curve(rng, selling, convex) | border)
    return order


def _unit(rng, unit_id, selling, convex):
    unit = {"id": unit_id}
    for name in ("ramp_up_mw_per_hour", "ramp_down_mw_per_hour"):
        if rng.random() < 0.6:
            unit[name] = int(rng.integers(0, 30))
    if rng.random() < 0.3:
        unit["initial_mw"] = int(rng.integers(8, 25))
    if selling:
        unit["emission"] = {"linear": rng.uniform(0, 1), "quadratic": rng.uniform(0, 0.01)}
        if rng.random() < 0.3:
            unit["emission"] |= {"exp_scale": rng.uniform(0, 1), "exp_rate": rng.uniform(0, 0.05)}
        if rng.random() < 0.5:
            unit["reserve_limit_mw"] = int(rng.integers(0, 20))
        if not convex and rng.random() < 0.4:
            low = int(rng.integers(3, 25))
            unit["prohibited_zones"] = [{"from_mw": low, "to_mw": low + int(rng.integers(1, 12))}]
    return unit


def random_market(seed, *, convex=False, generators=2, customers=1, most_periods=3):
    """A case document. About a third of them are infeasible."""
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(1, most_periods + 1))
    market = {
        "periods": periods,
        "period_minutes": float(rng.choice([30, 60, 60, 120])),
        "load_mw": (generators * rng.integers(4, 16, periods)).tolist(),
        "emission_price": float(rng.choice([0, 0, 10])),
    }
    for units, book, key, count in (
        ("generators", "offers", "generator", generators),
        ("customers", "bids", "customer", customers),
    ):
        selling = key == "generator"
        market[units] = [_unit(rng, f"{key}{k}", selling, convex) for k in range(count)]
        market[book] = []
        for unit in market[units]:
            covers = [[]] if rng.random() < 0.6 else [[t + 1] for t in range(periods)]
            market[book] += [
                _order(rng, selling, convex) | {key: unit["id"], "periods": covered}
                for covered in covers
                if not covered or rng.random() < 0.9
            ]
    if rng.random() < 0.3:
        market["reserve_mw"] = [generators * int(rng.integers(1, 7))]
    if rng.random() < 0.3:
        hours = periods * market["period_minutes"] / 60
        market["emission_cap"] = generators * hours * rng.uniform(6, 16)
    if not convex and rng.random() < 0.3:
        b = rng.uniform(-4e-4, 1e-3, (generators, generators)) / generators
        rows = [
            {"generator": unit["id"], "b": row, "b0": rng.uniform(-0.01, 0.02)}
            for unit, row in zip(market["generators"], b.tolist(), strict=True)
        ]
        market["losses"] = {"b00": 0.1, "rows": rows}
    return market


def order_of(market, unit_id, t):
    for order in market["offers"] + market["bids"]:
        owner = order.get("generator") or order["customer"]
        if owner == unit_id and t + 1 in (order["periods"] or [t + 1]):
            return order
    return None


def order_value(order, mw):
    if "blocks" in order:
        filled = [b["price"] * np.clip(mw - 20 * k, 0, 20) for k, b in enumerate(order["blocks"])]
        return order.get("no_load_cost", 0) + sum(filled)
    sign, best, low = (1 if "generator" in order else -1), np.inf, order["min_mw"]
    for c in order["curves"]:
        high = c.get("up_to_mw", order["max_mw"])
        ripple = c.get("valve_amplitude", 0) * np.sin(c.get("valve_frequency", 0) * (low - mw))
        value = c["constant"] + c["linear"] * mw + c["quadratic"] * mw**2 + np.abs(ripple)
        best = np.where((low <= mw) & (mw <= high), np.minimum(best, sign * value), best)
        low = high
    return sign * best


def unit_rates(unit, order, mw):
    """Hourly cost (infinite where not allowed), emission and reserve, at many powers."""
    if order is None:
        return np.where(mw == 0, 0.0, np.inf), 0 * mw, 0 * mw
    allowed = (order["min_mw"] <= mw) & (mw <= order["max_mw"])
    for zone in unit.get("prohibited_zones", []):
        allowed &= (mw <= zone["from_mw"]) | (mw >= zone["to_mw"])
    if "customer" in order:
        return np.where(allowed, -order_value(order, mw), np.inf), 0 * mw, 0 * mw
    e = {"exp_scale": 0, "exp_rate": 0} | unit["emission"]
    emission = (
        e["linear"] * mw + e["quadratic"] * mw**2 + e["exp_scale"] * np.exp(e["exp_rate"] * mw)
    )
    held = np.minimum(order["max_mw"] - mw, unit.get("reserve_limit_mw", np.inf))
    return np.where(allowed, order_value(order, mw), np.inf), emission, held


def keeps_ramps(market, unit, t, before_mw, mw):
    if order_of(market, unit["id"], t) is None or (
        t and order_of(market, unit["id"], t - 1) is None
    ):
        return np.ones(np.broadcast(before_mw, mw).shape, dtype=bool)
    hours = market["period_minutes"] / 60
    step = mw - (before_mw if t else unit.get("initial_mw", mw) + 0 * before_mw)
    up, down = (unit.get(f"ramp_{way}_mw_per_hour", math.inf) * hours for way in ("up", "down"))
    return (step <= up + 1e-9) & (-step <= down + 1e-9)


def _dispatches(market, t):
    """Balanced dispatches of two generators and a customer, any two of them on whole MW."""
    grid = np.array(list(itertools.product(np.arange(60.0), repeat=2))).T
    rows = market.get("losses", {}).get("rows", [])
    b, b0 = np.zeros((3, 3)), np.zeros(3)
    for k, row in enumerate(rows):
        b[k, :2], b0[k] = row["b"], row["b0"]
    found = []
    for free in range(3 if rows else 1):
        mw, sign = np.insert(grid, free, 0.0, axis=0), np.array([1, 1, -1])
        for _ in range(25):
            loss = ((b @ mw + b0[:, None]) * mw).sum(axis=0) + 0.1 * bool(rows)
            mw[free] -= sign[free] * (sign @ mw - loss - market["load_mw"][t])
        found.append(mw)
    return np.hstack(found)


def brute_force(market):
    """The most welfare over a grid of schedules, or None if none of them is feasible.

    Under a cap it tries several emission prices, so it finds good schedules, not always the best.
    """
    units, hours = market["generators"] + market["customers"], market["period_minutes"] / 60
    layers = []
    for t in range(market["periods"]):
        mw = _dispatches(market, t)
        rates = [
            unit_rates(u, order_of(market, u["id"], t), p) for u, p in zip(units, mw, strict=True)
        ]
        cost, emission, held = np.sum(rates, axis=0)
        ok = np.isfinite(cost) & (held >= market.get("reserve_mw", [0])[0])
        if not ok.any():
            return None
        before = layers[-1][0] if layers else np.zeros((3, 1))
        steps = zip(units, before, mw[:, ok], strict=True)
        edges = np.all([keeps_ramps(market, u, t, a[:, None], b) for u, a, b in steps], axis=0)
        layers.append(
            (mw[:, ok], cost[ok] + market["emission_price"] * emission[ok], emission[ok], edges)
        )
    best = None
    for weight in (0, 3, 10, 30, 100, 1e4) if "emission_cap" in market else (0,):
        total, emitted = np.zeros(1), np.zeros(1)
        for _, cost, emission, edges in layers:
            reach = np.where(edges, total[:, None], np.inf)
            total = reach.min(axis=0) + cost + weight * emission
            emitted = emitted[reach.argmin(axis=0)] + emission
        ok = np.isfinite(total) & (hours * emitted <= market.get("emission_cap", np.inf))
        if ok.any():
            welfare = -hours * (total - weight * emitted)[ok].min()
            best = welfare if best is None else max(best, welfare)
    return best


def cramped_market(seed):
    """With losses, wide zones and no customer to take up the slack. Most are infeasible."""
    rng = np.random.default_rng(seed)
    market = random_market(seed)
    market["bids"] = [
        bid | {"min_mw": 0, "max_mw": 0, "blocks": [], "curves": [_curve(rng, False, True)]}
        for bid in market["bids"]
    ]
    market["customers"] = [{"id": customer["id"]} for customer in market["customers"]]
    for generator in market["generators"]:
        low = int(rng.integers(2, 12))
        generator["prohibited_zones"] = [{"from_mw": low, "to_mw": low + int(rng.integers(5, 16))}]
    b = rng.uniform(-1e-3, 3e-3, (2, 2)).tolist()
    rows = [
        {"generator": unit["id"], "b": row, "b0": 0.0}
        for unit, row in zip(market["generators"], b, strict=True)
    ]
    for bid in market["bids"]:
        del bid["blocks"]
    return market | {"losses": {"b00": 0.1, "rows": rows}}
