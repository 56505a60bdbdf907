"""MATPOWER case files, in both layouts. They are programs, and only their tables are read."""

import math
import re
from bisect import bisect_right
from itertools import pairwise
from typing import Any, NamedTuple

from gridclear.market.errors import Fault, InvalidInputError
from gridclear.market.formats.draft import Draft, warn
from gridclear.v1 import case_pb2 as pb

_WIDTHS = {"bus": 3, "gen": 10, "gencost": 5}
_BUS_TYPE, _LOAD, _SHUNT, _ISOLATED = 1, 2, 4, 4
_STATUS, _PMAX, _PMIN = 7, 8, 9
_NOISE = re.compile(
    r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$|(?<![\w\])}.'])'[^'\n]*'|\"[^\"\n]*\"|[%#][^\n]*",
    re.MULTILINE | re.DOTALL,
)
_TABLE = re.compile(
    r"(?<![\w.])(?:\w+\.)?(bus|gen|gencost)\s*=\s*\[([^][]*)\][ \t]*(?:[;,]|$)", re.M
)
_CODE = re.compile(
    r"(?<![\w.])(?:(?:\w+\.)?(?:bus|gen|gencost)[ \t]*(?:\([^=\n]*\))?|mpc)[ \t]*[-+*/]?=(?!=)"
    r"|^[ \t]*(?:if|for|while|switch|eval)\b",
    re.MULTILINE,
)
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf|nan)", re.I | re.A)


class _Row(NamedTuple):
    place: str
    values: list[float]


def is_matpower(text: str) -> bool:
    return bool(re.search(r"^[ \t]*(\w+\.)?(bus|gen|gencost)[ \t]*=\s*\[", text, re.MULTILINE))


def _blanked(match: re.Match[str]) -> str:
    return re.sub(r"[^\n]", " ", match[0])


def _read_tables(text: str, name: str) -> dict[str, list[_Row]]:
    code = _NOISE.sub(_blanked, re.sub(r"\r\n?", "\n", text))
    code = re.sub(r"^[ \t]*function\b.*", _blanked, code, flags=re.MULTILINE)
    tables: dict[str, list[_Row]] = {}
    faults = []
    for match in _TABLE.finditer(code):
        title, line = match[1], code.count("\n", 0, match.start(2)) + 1
        if title in tables:
            faults.append(Fault(f"{name}, line {line}", f"{title} is set twice"))
        rows = tables[title] = []
        for piece in re.findall(r"(?:\.\.\..*\n|[^;\n])+|\n", match[2]):
            if words := re.sub(r"\.\.\..*|,", " ", piece).split():
                place = f"{name}, line {line}, {title} row {len(rows) + 1}"
                width = len(rows[0].values) if rows else max(len(words), _WIDTHS[title])
                if len(words) != width and (title != "gencost" or len(words) < _WIDTHS[title]):
                    faults.append(Fault(place, f"has {len(words)} columns, not {width}"))
                row = _Row(place, [])
                for c, word in enumerate(words, 1):
                    if not (plain := _NUMBER.fullmatch(word)):
                        faults.append(
                            Fault(f"{place}, column {c}", f"{word!r} is not a plain number")
                        )
                    row.values.append(float(word.lower().replace("d", "e")) if plain else 0.0)
                rows.append(row)
            line += piece.count("\n")
    # Some files rescale their tables afterwards, from kW for one; the tables alone would be wrong.
    for match in _CODE.finditer(_TABLE.sub(_blanked, code)):
        place = f"{name}, line {code.count(chr(10), 0, match.start()) + 1}"
        problem = (
            "a table is unfinished, or is changed by code, which gridclear never runs; "
            "write plain tables with MATPOWER's savecase"
        )
        faults.append(Fault(place, problem))
    if not faults:
        faults = [
            Fault(name, f"has no {title} table") for title in _WIDTHS if not tables.get(title)
        ]
    if faults:
        raise InvalidInputError(faults)
    return tables


def _polynomial(order: Any, terms: list[float], sign: int, with_constant: bool) -> None:
    *higher, quadratic, linear, constant = [0.0, 0.0, 0.0, *terms]
    if any(higher):
        raise ValueError("a cost above the second degree is not supported")
    order.curves.add(
        constant=sign * constant * with_constant + 0.0,
        linear=linear,
        quadratic=sign * quadratic + 0.0,
    )


def _piecewise(order: Any, terms: list[float], sign: int, with_constant: bool) -> None:
    """Blocks from 0 MW up. As in MATPOWER, the outer segments go on past the outer points."""
    if len(terms) < 4 or any(b <= a for a, b in pairwise(terms[::2])):
        raise ValueError("a piecewise cost needs two or more points, in rising order of MW")
    points = sorted((sign * x, sign * y) for x, y in zip(terms[::2], terms[1::2], strict=True))
    inner = [x for x, _ in points[1:-1]]
    edges = [0.0, *(x for x in inner if 0 < x < order.max_mw), order.max_mw]
    lines = []
    for low_mw in edges[:-1]:
        (x0, y0), (x1, y1) = points[(k := bisect_right(inner, low_mw)) : k + 2]
        slope = (y1 - y0) / (x1 - x0)
        lines.append((y0 - slope * x0, slope))
    constant = lines[0][0] * with_constant
    if sign < 0 and abs(constant) > 1e-9:  # a bid in blocks has no constant
        for high_mw, (intercept, slope) in zip(edges[1:], lines, strict=True):
            if high_mw >= order.min_mw:
                order.curves.add(up_to_mw=high_mw, constant=intercept, linear=slope)
        return
    for (low_mw, high_mw), (_, slope) in zip(pairwise(edges), lines, strict=True):
        order.blocks.add(mw=high_mw - low_mw, price=slope)
    if sign > 0:
        order.no_load_cost = constant


def _add_unit(case: pb.Case, number: int, gen: list[float], cost: list[float]) -> None:
    """A generator, a dispatchable load, or one of each for a unit that can run either way."""
    model, count, low_mw, high_mw = cost[0], cost[3], gen[_PMIN], gen[_PMAX]
    needed = count * (2 if model == 1 else 1)
    if model not in (1, 2):
        raise ValueError(f"the cost model must be 1 or 2, not {model:g}")
    if not count.is_integer() or not 0 <= needed <= len(cost) - 4:
        raise ValueError(f"n is {count:g}, but {len(cost) - 4} values follow it")
    shape, terms = _piecewise if model == 1 else _polynomial, cost[4 : 4 + int(needed)]
    sells = high_mw > 0 or low_mw >= 0
    if sells:
        unit = case.generators.add(id=f"G{number}").id
        offer = case.offers.add(generator=unit, min_mw=max(low_mw, 0.0), max_mw=high_mw)
        shape(offer, terms, 1, True)
    if low_mw < 0:
        unit = case.customers.add(id=f"L{number}").id
        bid = case.bids.add(customer=unit, min_mw=max(0.0, -high_mw), max_mw=-low_mw)
        shape(bid, terms, -1, not sells)
        if sells and not _is_convex(offer, bid):
            raise ValueError("a unit that both generates and consumes needs a convex cost")


def _is_convex(offer: pb.Offer, bid: pb.Bid) -> bool:
    """Otherwise the two halves of the unit would trade with each other."""
    slopes = [block.price for block in (*reversed(bid.blocks), *offer.blocks)]
    return slopes == sorted(slopes) and all(curve.quadratic >= 0 for curve in offer.curves)


def matpower_draft(text: str, name: str, stem: str) -> Draft:
    tables = _read_tables(text, name)
    buses, gens, costs = tables["bus"], tables["gen"], tables["gencost"]
    # A second set of costs is for reactive power.
    if len(costs) not in (len(gens), 2 * len(gens)):
        raise InvalidInputError.at(name, f"gencost has {len(costs)} rows for {len(gens)} in gen")
    isolated = {bus.values[0] for bus in buses if bus.values[_BUS_TYPE] == _ISOLATED}
    live = [bus for bus in buses if bus.values[0] not in isolated]
    case = pb.Case(name=stem, description="A MATPOWER case without its network.", periods=1)
    faults, places = [], {}
    for rows, columns in ((live, [_LOAD]), (gens, [_STATUS, _PMAX, _PMIN])):
        for row, c in ((row, c) for row in rows for c in columns):
            if not math.isfinite(row.values[c]):
                faults.append(Fault(f"{row.place}, column {c + 1}", "must be a finite number"))
                row.values[c] = 0.0
    case.load_mw.append(round(sum(bus.values[_LOAD] for bus in live), 9))
    for number, (gen, cost) in enumerate(zip(gens, costs, strict=False), 1):
        if gen.values[_STATUS] <= 0 or gen.values[0] in isolated:
            continue
        try:
            _add_unit(case, number, gen.values, cost.values)
            places[f"G{number}"] = places[f"L{number}"] = gen.place, cost.place
        except ValueError as error:
            faults.append(Fault(cost.place, str(error)))
    shunt_mw = sum(sum(bus.values[_SHUNT : _SHUNT + 1]) for bus in live)
    shunts = f", nor its shunts' {shunt_mw:g} MW" if shunt_mw else ""
    warn(name, f"the network is left out: one price, with no line limits or losses{shunts}")

    def locate(fault: Fault) -> Fault | None:
        if not (match := re.match(r"(offers|bids)\[(\d+)](.m.._mw)?", fault.path)):
            return Fault(f"{name}: {fault.path}", fault.message)
        unit = (case.generators if match[1] == "offers" else case.customers)[int(match[2])].id
        return Fault(places[unit][not match[3]], fault.message) if unit in places else None

    return Draft(case, faults, locate)
