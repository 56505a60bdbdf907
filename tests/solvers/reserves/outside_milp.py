"""Random markets with reserve products, and their MILP for SciPy, written from the manual alone."""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

_BUSES = ("North", "South")


def random_market(seed, *, convex=False, scaled=True):
    rng = np.random.default_rng(seed)
    mw_unit, money = 10.0 ** (rng.integers(-2, 3, 2) * scaled)
    periods = int(rng.integers(1, 5))

    def mw(low, high):
        return float(rng.integers(low, high + 1) * mw_unit)

    def price(low, high):
        return round(rng.uniform(low, high), 1) * money

    def maybe(chance, **fields):
        return fields if rng.random() < chance else {}

    def blocks(most_mw, low, high):
        prices = sorted(price(low, high) for _ in range(rng.integers(1, 3)))
        return [{"mw": mw(most_mw // 2, most_mw), "price": own} for own in prices]

    def some_periods():
        return maybe(0.2, periods=sorted({*map(int, rng.integers(1, periods + 1, periods))}))

    def ramps():
        return maybe(0.6, ramp_up_mw_per_hour=mw(20, 150)) | maybe(
            0.6, ramp_down_mw_per_hour=mw(20, 150)
        )

    market = defaultdict(list, periods=periods, period_minutes=float(rng.choice([30, 60])))
    market |= {"load_mw": [mw(30, 140) for _ in range(periods)], "shortage_price": price(500, 900)}
    market |= maybe(0.7, reserve_shortage_price=price(50, 400)) | {"surplus_price": price(20, 90)}
    market |= maybe(0.3, reserve_mw=[mw(0, 25)]) | maybe(0.5, minimums_at_own_risk=True)
    for k in range(rng.integers(2, 5)):
        unit = {"id": f"G{k}"} | ramps() | maybe(0.3, reserve_limit_mw=mw(0, 30))
        offer = {"generator": unit["id"], "min_mw": mw(0, 25), "blocks": blocks(60, -5, 60)}
        if not convex and rng.random() < 0.7:
            rules = {"initially_on": bool(rng.integers(2)), "min_up_hours": int(rng.integers(3))}
            rules |= {"min_down_hours": int(rng.integers(3))} | maybe(0.4, initial_hours=0.5)
            rules |= maybe(0.7, start_minutes=float(rng.choice([0, 10, 20])))
            rules |= maybe(0.3, startup_limit_mw=mw(15, 40))
            unit["commitment"] = rules | maybe(0.3, shutdown_limit_mw=mw(25, 40))
            offer["startup_costs"] = [{"cost": price(0, 200) * mw_unit}]
            offer["no_load_cost"] = price(0, 100) * mw_unit
        market["generators"].append(unit)
        market["offers"].append(offer | some_periods())
    if rng.random() < 0.6:
        market["customers"].append({"id": "C"} | ramps())
        bid = {"customer": "C", "min_mw": mw(0, 10), "blocks": blocks(30, 10, 80)[::-1]}
        market["bids"].append(bid | some_periods())
    if rng.random() < 0.6:
        store = {"id": "S", "capacity_mwh": mw(30, 60), "initial_mwh": mw(5, 30)}
        efficiencies = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
        market["storages"].append(store | {"min_mwh": mw(0, 5)} | ({} if convex else efficiencies))
        limits = {"charge_mw": mw(5, 30), "discharge_mw": mw(5, 30), "discharge_price": price(0, 3)}
        market["storage_offers"].append({"storage": "S"} | limits | some_periods())
    units = market["generators"] + market["customers"] + market["storages"]
    if zones := rng.random() < 0.5:
        link = {"id": "L", "from_bus": "North", "to_bus": "South"}
        market["network"] = {
            "buses": [{"id": bus, "load_share": 1} for bus in _BUSES],
            "links": [link | {"min_mw": [-mw(0, 40)], "max_mw": [mw(1, 40)]}],
        }
        for unit in units:
            unit["bus"] = str(rng.choice(_BUSES))
    for name in rng.permutation(["Fast", "Slow", "Reserve", "Lower"])[
        : rng.integers(1, 5)
    ].tolist():
        product = {"id": name} | maybe(0.8, response_minutes=float(rng.choice([5, 10, 30])))
        product |= maybe(0.5, sustain_minutes=float(rng.choice([0, 15, 120])))
        product |= {"down": True} if name == "Lower" else maybe(0.5, offline=True)
        market["reserve_products"].append(product)
        for unit in units:
            if rng.random() < 0.75:
                offer = {"unit": unit["id"], "product": name, "blocks": blocks(30, 0, 12)}
                market["reserve_offers"].append(offer | some_periods())
        alike = [
            p["id"] for p in market["reserve_products"] if ("down" in p) == ("down" in product)
        ]
        requirement = {"id": f"Need{name}", "products": alike if rng.integers(2) else [name]}
        requirement |= {"mw": [mw(0, 30) for _ in range(periods)]} | maybe(
            0.4 * zones, buses=["South"]
        )
        market["reserve_requirements"].append(
            requirement | maybe(0.7, shortage_blocks=blocks(25, 0, 200))
        )
    return dict(market)


class _Milp:
    """Minimises. An expression is a list of (coefficient, column)."""

    def __init__(self):
        self.columns, self.entries, self.bounds = [], [], []

    def column(self, cost=0.0, lo=0.0, hi=math.inf, integer=False):
        self.columns.append([cost, lo, hi, integer])
        return len(self.columns) - 1

    def blocks(self, blocks, sign=1):
        return [(1, self.column(sign * block["price"], hi=block["mw"])) for block in blocks]

    def row(self, terms, lo=-math.inf, hi=math.inf):
        self.entries += [(len(self.bounds), column, value) for value, column in terms]
        self.bounds.append((lo, hi))

    def earn(self, terms, price):
        for value, column in terms:
            self.columns[column][0] -= value * price

    def least(self):
        cost, lo, hi, integer = np.array(self.columns, float).T
        row, column, value = zip(*self.entries, strict=True)
        matrix = sparse.csr_array((value, (row, column)), (len(self.bounds), len(cost)))
        rows = LinearConstraint(matrix, *np.array(self.bounds).T)
        options = {"mip_rel_gap": 0, "presolve": False}
        found = milp(
            cost, integrality=integer, bounds=Bounds(lo, hi), constraints=rows, options=options
        )
        return found.fun


def _times(factor, terms):
    return [(factor * value, column) for value, column in terms]


class Model:
    """The units' own rules. `best_welfare` adds the market's, and `best_profit` its prices."""

    def __init__(self, market):
        self.market = market = defaultdict(list, market)
        self.hours = market["period_minutes"] / 60
        self.times = range(market["periods"])
        self.milp = _Milp()
        # By period and bus, by period, and by period, product and bus.
        self.power, self.spinning, self.awards = (defaultdict(list) for _ in range(3))
        for unit in market["generators"]:
            self._generator(unit)
        for unit in market["customers"]:
            self._customer(unit)
        for unit in market["storages"]:
            self._storage(unit)

    def _order(self, book, t, **keys):
        for order in self.market[book]:
            if keys.items() <= order.items() and t + 1 in order.get("periods", [t + 1]):
                return order
        return None

    def _held(self, unit, t, down, offline=False):
        """(product, expression) of the awards in one direction."""
        held = []
        for product in self.market["reserve_products"]:
            offer = self._order("reserve_offers", t, unit=unit["id"], product=product["id"])
            if offer and ("down" in product) == down and ("offline" in product or not offline):
                held.append((product, self.milp.blocks(offer["blocks"])))
                self.awards[t, product["id"], unit.get("bus")] += held[-1][1]
        return held

    def _in_time(self, held, ramp, start_mw=0, start_minutes=0):
        """Limits the awards by their response times, and returns their sum."""
        for minutes in {product.get("response_minutes") for product, _ in held} - {None}:
            due = [
                x for p, own in held if p.get("response_minutes", math.inf) <= minutes for x in own
            ]
            if minutes < start_minutes:
                self.milp.row(due, hi=0)
            elif ramp is not None:
                self.milp.row(due, hi=start_mw + ramp * (minutes - start_minutes) / 60)
        return [term for _, own in held for term in own]

    def _ramp(self, unit, power, before, lifted=()):
        for way, sign in (("up", 1), ("down", -1)):
            if (ramp := unit.get(f"ramp_{way}_mw_per_hour")) is not None:
                step = _times(sign, power + _times(-1, before))
                self.milp.row([*step, *lifted], hi=ramp * self.hours)

    def _generator(self, unit):
        m, rules = self.milp, unit.get("commitment")
        offers = [self._order("offers", t, generator=unit["id"]) for t in self.times]
        on = [
            m.column(o.get("no_load_cost", 0) if o else 0, bool(o and not rules), bool(o), True)
            for o in offers
        ]
        start, stop = self._transitions(rules, offers, on) if rules else (None, None)
        before = None
        for t, offer in enumerate(offers):
            if offer is None:
                before = None
                continue
            power = m.blocks(offer["blocks"])
            self.power[t, unit.get("bus")] += power
            most, limit = (
                sum(b["mw"] for b in offer["blocks"]),
                unit.get("reserve_limit_mw", math.inf),
            )
            spinning = [(1, m.column())]
            self.spinning[t] += spinning
            up = (
                self._in_time(self._held(unit, t, False), unit.get("ramp_up_mw_per_hour"))
                + spinning
            )
            down = self._in_time(self._held(unit, t, True), unit.get("ramp_down_mw_per_hour"))
            m.row([*power, *up, (-most, on[t])], hi=0)
            m.row(up, hi=limit)
            m.row([*power, *_times(-1, down), (-offer["min_mw"], on[t])], lo=0)
            if before:
                self._ramp(
                    unit, power, before, [(-most, start[t]), (-most, stop[t])] if rules else []
                )
            before = power
            if not rules:
                continue
            start_mw = min(rules.get("startup_limit_mw", most), most)
            m.row([*power, *up, (most - start_mw, start[t])], hi=most)
            if t + 1 < len(offers) and offers[t + 1]:
                stop_mw = min(rules.get("shutdown_limit_mw", most), most)
                m.row([*power, *up, (most - stop_mw, stop[t + 1])], hi=most)
            if "start_minutes" in rules and start_mw >= offer["min_mw"]:
                held = self._held(unit, t, False, offline=True)
                ramp = unit.get("ramp_up_mw_per_hour")
                off = self._in_time(held, ramp, offer["min_mw"], rules["start_minutes"])
                room = min(start_mw, limit)
                for earlier in range(t, -2, -1):
                    since = (t - earlier - 1) * self.hours
                    if earlier >= 0 and (earlier == t or since < rules["min_down_hours"]):
                        m.row([*off, (room, on[earlier])], hi=room)
                off_hours = 0 if rules["initially_on"] else rules.get("initial_hours", math.inf)
                if off_hours + t * self.hours < rules["min_down_hours"]:
                    m.row(off, hi=0)

    def _transitions(self, rules, offers, on):
        m = self.milp
        cost = next(o for o in offers if o)["startup_costs"][0]["cost"] / self.hours
        start, stop = ([m.column(own, hi=1, integer=True) for _ in on] for own in (cost, 0))
        for t in self.times:
            was_on = 0 if t else rules["initially_on"]
            before = [(-1, on[t - 1])] if t else []
            m.row([(1, on[t]), (-1, start[t]), (1, stop[t]), *before], was_on, was_on)
            m.row([(1, start[t]), (1, stop[t])], hi=1)
            for s in range(t):
                if (t - s) * self.hours < rules["min_up_hours"] and all(offers[s : t + 1]):
                    m.row([(1, start[s]), (-1, on[t])], hi=0)
                if (t - s) * self.hours < rules["min_down_hours"]:
                    m.row([(1, stop[s]), (1, on[t])], hi=1)
            hours = rules.get("initial_hours", math.inf) + t * self.hours
            if rules["initially_on"] and hours < rules["min_up_hours"] and all(offers[: t + 1]):
                m.row([(1, on[t])], lo=1)
            if not rules["initially_on"] and hours < rules["min_down_hours"]:
                m.row([(1, on[t])], hi=0)
        return start, stop

    def _customer(self, unit):
        before = None
        for t in self.times:
            bid = self._order("bids", t, customer=unit["id"])
            bought = bid and self.milp.blocks(bid["blocks"], -1)
            if bid:
                self.power[t, unit.get("bus")] += _times(-1, bought)
                up = self._in_time(self._held(unit, t, False), unit.get("ramp_down_mw_per_hour"))
                down = self._in_time(self._held(unit, t, True), unit.get("ramp_up_mw_per_hour"))
                self.milp.row(bought + _times(-1, up), lo=bid["min_mw"])
                self.milp.row(bought + down, hi=sum(block["mw"] for block in bid["blocks"]))
            if bid and before:
                self._ramp(unit, bought, before)
            before = bought

    def _storage(self, unit):
        m, hours = self.milp, self.hours
        charging, discharging = (
            unit.get(f"{way}_efficiency", 1) for way in ("charge", "discharge")
        )
        level = m.column(0, unit["initial_mwh"], unit["initial_mwh"])
        for t in self.times:
            if (offer := self._order("storage_offers", t, storage=unit["id"])) is None:
                continue
            bought, sold = m.column(), m.column(offer["discharge_price"])
            sells = m.column(hi=1, integer=True)
            m.row([(1, sold), (-offer["discharge_mw"], sells)], hi=0)
            m.row([(1, bought), (offer["charge_mw"], sells)], hi=offer["charge_mw"])
            before, level = level, m.column(0, unit["min_mwh"], unit["capacity_mwh"])
            m.row(
                [
                    (1, level),
                    (-1, before),
                    (-hours * charging, bought),
                    (hours / discharging, sold),
                ],
                0,
                0,
            )
            power = [(1, sold), (-1, bought)]
            self.power[t, unit.get("bus")] += power
            up, down = self._held(unit, t, False), self._held(unit, t, True)
            m.row(power + self._in_time(up, None), hi=offer["discharge_mw"])
            m.row(_times(-1, power) + self._in_time(down, None), hi=offer["charge_mw"])
            up, down = (
                [x for p, own in held for x in _times(p.get("sustain_minutes", 60) / 60, own)]
                for held in (up, down)
            )
            for end in (before, level):
                m.row([(1, end), *_times(-1 / discharging, up)], lo=unit["min_mwh"])
                m.row([(1, end), *_times(charging, down)], hi=unit["capacity_mwh"])

    def _counted(self, requirement, t):
        buses = requirement.get("buses", [None, *_BUSES])
        return [x for p in requirement["products"] for bus in buses for x in self.awards[t, p, bus]]

    def best_welfare(self):
        """None if the market is infeasible."""
        m, market = self.milp, self.market
        buses = _BUSES if market["network"] else [None]
        shortage_price = market.get("reserve_shortage_price")
        for t in self.times:
            if market["network"]:
                [link] = market["network"]["links"]
                flow = m.column(0, link["min_mw"][0], link["max_mw"][0])
                self.power[t, "North"].append((-1, flow))
                self.power[t, "South"].append((1, flow))
            for bus in buses:
                load = market["load_mw"][t] / len(buses)
                firm = [u["id"] for u in market["customers"] if u.get("bus") == bus]
                bid = self._order("bids", t, customer="C") if firm else None
                shed = m.column(market["shortage_price"], hi=load + (bid["min_mw"] if bid else 0))
                spilt = m.column(market["surplus_price"])
                m.row([*self.power[t, bus], (1, shed), (-1, spilt)], load, load)
            needs = [(self.spinning[t], sum(market["reserve_mw"]), [])]
            for own in market["reserve_requirements"]:
                needs.append((self._counted(own, t), own["mw"][t], own.get("shortage_blocks", [])))
            for held, mw, curve in needs:
                if shortage_price is not None:
                    last = max([shortage_price, *(block["price"] for block in curve)])
                    curve = [*curve, {"mw": math.inf, "price": last}]
                m.row(held + m.blocks(curve), lo=mw)
        least = m.least()
        return None if least is None else -least * self.hours

    def best_profit(self, result):
        """Of all units together, each on its own at the result's prices."""
        lmps = {bus.id: bus.prices for bus in result.buses} or {None: result.prices}
        for t in self.times:
            for bus, prices in lmps.items():
                self.milp.earn(self.power[t, bus], prices[t])
            self.milp.earn(self.spinning[t], result.reserve_prices[t])
            for own, found in zip(
                self.market["reserve_requirements"], result.reserve_requirements, strict=True
            ):
                self.milp.earn(self._counted(own, t), found.prices[t])
        return -self.milp.least() * self.hours
