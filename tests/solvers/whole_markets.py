"""Small random markets with stores, a grid and start-ups, and their optimum by enumeration.

Every pattern of on and off, and of charging and discharging, is written out as a polytope of its
own. With one chosen for each unit that is the optimum; with a mix of them, the convex hull. Lines
have an angle for each bus and outage. None of this shares code with the product.
"""

import itertools
import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from gridclear import InfeasibleError, SolveOptions, clear
from tests.solvers.wide_markets import rescaled
from tests.support import make_case, outside_check


def _maybe(rng, share, **fields):
    return fields if rng.random() < share else {}


def _generator(rng, name, periods, stops):
    def whole(low, high):
        return int(rng.integers(low, high))

    low = whole(0, 25) * (stops or rng.random() < 0.3)
    unit = {"id": name, "emission": {"linear": whole(0, 3), "constant": whole(0, 3)}}
    unit |= _maybe(rng, 0.5, ramp_up_mw_per_hour=whole(5, 40), ramp_down_mw_per_hour=whole(5, 40))
    unit |= _maybe(rng, 0.4, initial_mw=low + whole(0, 20))
    unit |= _maybe(rng, 0.4, reserve_limit_mw=whole(0, 20))
    prices = np.sort(rng.integers(-20, 60, 2)).tolist()
    offer = {"generator": name, "min_mw": low, "no_load_cost": whole(0, 200)}
    offer["blocks"] = [{"mw": whole(15, 40), "price": price} for price in prices]
    if stops:
        rules = {"min_up_hours": whole(0, 4), "min_down_hours": whole(0, 4)}
        rules |= {"initially_on": bool(whole(0, 2))} | _maybe(rng, 0.5, initial_hours=whole(0, 3))
        rules |= _maybe(rng, 0.4, startup_limit_mw=max(low + whole(-2, 20), 0))
        unit["commitment"] = rules | _maybe(rng, 0.4, shutdown_limit_mw=low + whole(0, 20))
        hot = whole(0, 300)
        offer["startup_costs"] = [
            {"after_hours": 1, "cost": hot},
            {"after_hours": whole(2, 5), "cost": hot * whole(1, 4)},
        ]
    covered = [t + 1 for t in range(periods) if rng.random() < 0.93]
    return unit, [
        offer | {"periods": [t]} | _maybe(rng, 0.1 * stops, must_run=True) for t in covered
    ]


def _network(rng, periods):
    names = [f"N{k}" for k in range(int(rng.integers(2, 6)))]
    network = {"buses": [{"id": name, "load_share": int(rng.integers(1, 4))} for name in names]}
    network["lines"], network["links"] = [], []
    for k in range(int(rng.integers(1, 8))):
        ends = dict(zip(("from_bus", "to_bus"), rng.permutation(names)[:2].tolist(), strict=True))
        if rng.random() < 0.25:
            limits = {"min_mw": [-int(rng.integers(0, 30))], "max_mw": [int(rng.integers(0, 30))]}
            network["links"].append({"id": f"K{k}"} | ends | limits)
            continue
        line = {
            "id": f"L{k}",
            "reactance": rng.uniform(0.05, 0.5),
            "contingency": rng.random() < 0.4,
        }
        line |= _maybe(rng, 0.8, limit_mw=int(rng.integers(5, 40)))
        line |= _maybe(rng, 0.5, emergency_limit_mw=int(rng.integers(40, 60)))
        line |= _maybe(rng, 0.15, shift_degrees=rng.uniform(-0.3, 0.3))
        network["lines"].append(
            line | ends | _maybe(rng, 0.2, out_periods=[int(rng.integers(periods)) + 1])
        )
    return network


def whole_market(seed, *, stores=0, grid=False, stops=0):
    rng = np.random.default_rng(seed)
    periods = int(rng.integers(1, 5))
    market = {"periods": periods, "period_minutes": float(rng.choice([30, 60, 60]))}
    market |= {"load_mw": rng.integers(10, 110, periods).tolist(), "generators": [], "offers": []}
    for k in range(3):
        unit, offers = _generator(rng, f"G{k}", periods, k < stops)
        market["generators"].append(unit)
        market["offers"] += offers
    market["storages"], market["storage_offers"] = [], []
    for k in range(stores):
        capacity = int(rng.integers(5, 50))
        store = {
            "id": f"S{k}",
            "capacity_mwh": capacity,
            "initial_mwh": int(rng.integers(capacity + 1)),
        }
        store |= {
            f"{way}_efficiency": float(rng.choice([0.5, 0.9, 1])) for way in ("charge", "discharge")
        }
        market["storages"].append(store | _maybe(rng, 0.3, final_mwh=int(rng.integers(capacity))))
        offer = {f"{way}_mw": int(rng.integers(0, 30)) for way in ("charge", "discharge")}
        offer |= _maybe(
            rng, 0.4, charge_price=int(rng.integers(10)), discharge_price=int(rng.integers(10))
        )
        market["storage_offers"].append(offer | {"storage": store["id"]})
    market |= _maybe(rng, 0.75, shortage_price=300) | _maybe(rng, 0.75, surplus_price=100)
    market |= _maybe(rng, 0.5, reserve_mw=[int(rng.integers(1, 30))]) | _maybe(
        rng, 0.5, reserve_within_ramp=True
    )
    market |= _maybe(rng, 0.5, reserve_shortage_price=int(rng.integers(10, 200)))
    market |= _maybe(rng, 0.2, emission_cap=periods * int(rng.integers(30, 90)))
    if grid:
        market["network"] = _network(rng, periods)
        for unit in market["generators"] + market["storages"]:
            unit["bus"] = market["network"]["buses"][rng.integers(len(market["network"]["buses"]))][
                "id"
            ]
    return market


class Enumeration:
    """Sums are dictionaries from column to factor. Costs are money."""

    def __init__(self, market):
        self.market, self.periods = market, range(market["periods"])
        self.hours, self.columns, self.rows = market["period_minutes"] / 60, [], []
        self.power, self.reserve = defaultdict(dict), defaultdict(dict)
        self.emission = {}
        for unit in market["generators"]:
            self._one_of(
                self._running(unit, on)
                for on in itertools.product((0, 1), repeat=len(self.periods))
            )
        for store, offer in zip(market["storages"], market["storage_offers"], strict=True):
            ways = itertools.product((-1, 1), repeat=len(self.periods))
            self._one_of(self._storing(store, offer, way) for way in ways)
        self.own_rows = len(self.rows)

    def column(self, cost=0.0, lo=0.0, hi=math.inf, whole=False):
        self.columns.append((cost, lo, hi, whole))
        return len(self.columns) - 1

    def at_most(self, terms, weight=None, most=0.0):
        self.rows.append(
            (
                terms | ({} if weight is None else {weight: terms.get(weight, 0) - most}),
                -math.inf,
                most * (weight is None),
            )
        )

    def _one_of(self, weights):
        self.rows.append(({weight: 1 for weight in weights if weight is not None}, 1, 1))

    def _offer(self, unit, t):
        own = (o for o in self.market["offers"] if o["generator"] == unit["id"])
        return next((offer for offer in own if offer["periods"] == [t + 1]), None)

    def _start_costs(self, unit, on):
        """None if the pattern is not allowed."""
        offers = [self._offer(unit, t) for t in self.periods]
        if "commitment" not in unit:
            return 0 if on == tuple(offer is not None for offer in offers) else None
        rules, total = unit["commitment"], 0
        state, held = rules["initially_on"], rules.get("initial_hours", math.inf)
        for t, (now, offer) in enumerate(zip(on, offers, strict=True)):
            if (now and not offer) or (offer and offer.get("must_run") and not now):
                return None
            if now and not state:
                hot, cold = offer["startup_costs"]
                total += (cold if held >= cold["after_hours"] else hot)["cost"]
            too_high = t == 0 and unit.get("initial_mw", 0) > rules.get(
                "shutdown_limit_mw", math.inf
            )
            if (
                offer
                and now != state
                and (
                    held < rules["min_down_hours" if now else "min_up_hours"]
                    or (state and too_high)
                )
            ):
                return None
            state, held = now, self.hours + (held if now == state else 0)
        return total

    def _running(self, unit, on):
        if (starts := self._start_costs(unit, on)) is None:
            return None
        rules = unit.get("commitment", {"initially_on": True})
        no_load = sum(self._offer(unit, t)["no_load_cost"] for t in self.periods if on[t])
        weight = self.column(starts + self.hours * no_load, hi=1, whole=True)
        self.emission[weight] = self.hours * sum(on) * unit["emission"]["constant"]
        before = (
            {weight: unit["initial_mw"]} if rules["initially_on"] and "initial_mw" in unit else None
        )
        for t in self.periods:
            if not on[t]:
                before = None
                continue
            offer, held = self._offer(unit, t), self.column()
            power = {self.column(self.hours * block["price"]): 1 for block in offer["blocks"]}
            for column, block in zip(power, offer["blocks"], strict=True):
                self.at_most({column: 1}, weight, block["mw"])
                self.emission[column] = self.hours * unit["emission"]["linear"]
            tops = [sum(block["mw"] for block in offer["blocks"])]
            if not (on[t - 1] if t else rules["initially_on"]):
                tops.append(rules.get("startup_limit_mw", math.inf))
            if t + 1 < len(on) and not on[t + 1] and self._offer(unit, t + 1):
                tops.append(rules.get("shutdown_limit_mw", math.inf))
            self.at_most(power | {held: 1}, weight, min(tops))
            self.at_most(dict.fromkeys(power, -1), weight, -offer["min_mw"])
            self.at_most({held: 1}, weight, unit.get("reserve_limit_mw", tops[0]))
            if before and "ramp_up_mw_per_hour" in unit:
                step = power | {column: -factor for column, factor in before.items()}
                within = {held: 1} if self.market.get("reserve_within_ramp") else {}
                self.at_most(step | within, weight, unit["ramp_up_mw_per_hour"] * self.hours)
                fall = {column: -factor for column, factor in step.items()}
                self.at_most(fall, weight, unit["ramp_down_mw_per_hour"] * self.hours)
            self.power[unit.get("bus"), t] |= power
            self.reserve[t][held], before = 1, power
        return weight

    def _storing(self, store, offer, ways):
        weight = self.column(hi=1, whole=True)
        level = {weight: store["initial_mwh"]}
        for t, way in enumerate(ways):
            name = "discharge" if way > 0 else "charge"
            moved = self.column(way * self.hours * offer.get(f"{name}_price", 0))
            self.at_most({moved: 1}, weight, offer[f"{name}_mw"])
            level = level | {moved: -way * self.hours * store[f"{name}_efficiency"] ** -way}
            least = store.get("final_mwh", 0) * (t + 1 == len(ways))
            self.at_most(level, weight, store["capacity_mwh"])
            self.at_most({column: -factor for column, factor in level.items()}, weight, -least)
            self.power[store.get("bus"), t][moved] = way
        return weight

    def _flows(self, net, lines, limit_of):
        """Balances each bus's `net`, a sum and a load, over some lines."""
        angle, sums = (
            {bus: self.column(lo=-math.inf) for bus in net},
            {bus: dict(terms) for bus, (terms, _) in net.items()},
        )
        for line in lines:
            flow, stiffness = (
                self.column(0, -limit_of(line), limit_of(line)),
                100 / line["reactance"],
            )
            shifted = -stiffness * math.radians(line.get("shift_degrees", 0))
            terms = {flow: 1, angle[line["from_bus"]]: -stiffness, angle[line["to_bus"]]: stiffness}
            self.rows.append((terms, shifted, shifted))
            sums[line["from_bus"]][flow], sums[line["to_bus"]][flow] = -1, 1
        self.rows += [(sums[bus], load_mw, load_mw) for bus, (_, load_mw) in net.items()]

    def share(self):
        """Adds the shared constraints."""
        market, network = (
            self.market,
            self.market.get("network", {"buses": [{"id": None, "load_share": 1}]}),
        )
        shares = {bus["id"]: bus["load_share"] for bus in network["buses"]}
        for t in self.periods:
            net = {
                bus: (dict(self.power[bus, t]), market["load_mw"][t] * share / sum(shares.values()))
                for bus, share in shares.items()
            }
            for terms, load_mw in net.values():
                if "shortage_price" in market:
                    terms[self.column(self.hours * market["shortage_price"], hi=load_mw)] = 1
                if "surplus_price" in market:
                    terms[self.column(self.hours * market["surplus_price"])] = -1
            for link in network.get("links", []):
                flow = self.column(0, link["min_mw"][0], link["max_mw"][0])
                net[link["from_bus"]][0][flow], net[link["to_bus"]][0][flow] = -1, 1
            lines = [
                line
                for line in network.get("lines", [])
                if t + 1 not in line.get("out_periods", [])
            ]
            self._flows(net, lines, lambda line: line.get("limit_mw", math.inf))
            for lost in lines:
                rest = [line for line in lines if line is not lost]
                if lost["contingency"] and _islands(list(net), rest) == _islands(list(net), lines):
                    self._flows(
                        net,
                        rest,
                        lambda line: line.get("emergency_limit_mw", line.get("limit_mw", math.inf)),
                    )
            held = dict(self.reserve[t])
            if "reserve_shortage_price" in market:
                held[self.column(self.hours * market["reserve_shortage_price"])] = 1
            self.rows.append((held, market.get("reserve_mw", [0])[0], math.inf))
        self.at_most(self.emission, most=market.get("emission_cap", math.inf))
        return self

    def welfare(self, *, mixed=False, earned=None):
        """None if infeasible. `earned` is taken off the columns' costs."""
        cost, lo, hi, whole = np.array(self.columns).T
        for column, money in (earned or {}).items():
            cost[column] -= money
        matrix = sparse.dok_array((len(self.rows), len(cost)))
        for row, (terms, _, _) in enumerate(self.rows):
            for column, factor in terms.items():
                matrix[row, column] = factor
        rows = LinearConstraint(matrix.tocsr(), *np.array([row[1:] for row in self.rows]).T)
        found = milp(
            cost,
            constraints=rows,
            bounds=(lo, hi),
            integrality=whole * (not mixed),
            options={"mip_rel_gap": 0},
        )
        return None if found.status == 2 else -found.fun

    def best_profit(self, result):
        """Of all units together, each on its own at a result's prices. Call it before `share`."""
        prices, earned = (
            {bus.id: bus.prices for bus in result.buses} or {None: result.prices},
            defaultdict(float),
        )
        for terms, price in (
            *((terms, self.hours * prices[bus][t]) for (bus, t), terms in self.power.items()),
            *((terms, self.hours * result.reserve_prices[t]) for t, terms in self.reserve.items()),
            (self.emission, -result.emission_cap_price),
        ):
            for column, factor in terms.items():
                earned[column] += price * factor
        return self.welfare(mixed=True, earned=earned)


def _islands(buses, lines):
    joined = np.eye(len(buses))
    for line in lines:
        joined[buses.index(line["from_bus"]), buses.index(line["to_bus"])] = 1
    return connected_components(joined, directed=False)[0]


def hull_bound_at(market, result):
    """The bound that a result's prices prove on a market without a network."""
    hours, prices = market["period_minutes"] / 60, np.array(result.prices)
    bound = Enumeration(market).best_profit(result) - hours * prices @ market["load_mw"]
    bound += hours * (prices - market.get("shortage_price", math.inf)).clip(0) @ market["load_mw"]
    bound -= hours * sum(result.reserve_prices) * market.get("reserve_mw", [0])[0]
    return bound + result.emission_cap_price * market.get("emission_cap", 0)


def whole_fault(seed, solver="auto", **features):
    """What is wrong with the value, the bound, the prices or the lost opportunity; or None."""
    market = whole_market(seed, **features)
    case, oracle = make_case(market), Enumeration(market).share()
    best = oracle.welfare()
    try:
        result = clear(case, SolveOptions(solver=solver, threads=1, max_evaluations=5_000))
    except InfeasibleError as error:
        return (
            None
            if best is None and error.report.proven and error.report.obstacles
            else f"{error} for {best}"
        )
    close = 1e-6 * (abs(best or 0) + 1_000)
    if violations := outside_check(case, result)[1]:
        return violations[0]
    if (
        not result.optimal
        or abs(result.welfare - best) > close
        or result.welfare_bound < best - close
    ):
        return f"welfare {result.welfare} and bound {result.welfare_bound} for {best}"
    if (
        "network" not in market
        and abs(hull_bound_at(market, result) - oracle.welfare(mixed=True)) > close
    ):
        return f"prices prove {hull_bound_at(market, result)} for {oracle.welfare(mixed=True)}"
    lost = sum(sum(account.lost_opportunity) for account in result.settlement.accounts)
    if not -close <= lost <= oracle.welfare(mixed=True) - best + close:
        return f"lost opportunity {lost} for a gap of {oracle.welfare(mixed=True) - best}"
    return None


def scaled_fault(seed, **features):
    """The same markets in units far from their own."""
    market, (mw, price) = (
        whole_market(seed, **features),
        2.0 ** np.random.default_rng(seed).integers((-7, -12), (14, 18)),
    )
    best = Enumeration(market).share().welfare()
    try:
        result = clear(make_case(rescaled(market, mw, price)), SolveOptions(threads=1))
    except InfeasibleError as error:
        return None if best is None else str(error)
    off = abs(result.welfare / mw / price - best) > 1e-6 * (abs(best) + 1_000 + 1 / mw / price)
    return (
        f"welfare {result.welfare / mw / price} for {best}, gap {result.gap}"
        if off or not result.optimal
        else None
    )
