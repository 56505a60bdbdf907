"""The unit of measure that a heading states, and how its numbers become the case's.

A unit is parsed into a scale and a dimension. Only the units listed here are known, and a column
takes only those of its own dimension, so nothing that a heading says can be passed over.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from gridclear.market.formats.sheets.currencies import CURRENCIES


class _Symbol(NamedTuple):
    bases: tuple[str, ...]
    scale: float = 1.0
    name: str = ""  # of a currency or a mass, which is never converted


def _symbols(words: str, *bases: str, scale: float = 1.0, name: str = "") -> dict[str, _Symbol]:
    return dict.fromkeys(words.split(), _Symbol(bases, scale, name))


_SYMBOLS = {word: _Symbol(("money",), name=sign) for word, sign in CURRENCIES.items()}
for _prefix, _scale in (("k", 1e-3), ("m", 1.0), ("g", 1e3)):
    _SYMBOLS |= _symbols(f"{_prefix}w", "power", scale=_scale)
    _SYMBOLS |= _symbols(f"{_prefix}wh {_prefix}whr", "power", "time", scale=_scale)
    _SYMBOLS |= _symbols(f"{_prefix}va", "apparent power", scale=_scale)
_SYMBOLS |= {
    **_symbols("h hr hrs hour hours", "time"),
    **_symbols("min mins minute minutes", "time", scale=1 / 60),
    **_symbols("day days", "time", scale=24.0),
    **_symbols("period periods interval intervals step steps timestep timesteps", "period"),
    **_symbols("snapshot snapshots", "period"),
    **_symbols("start startup stop shutdown", "event"),
    **_symbols("t mt ton tons tonne tonnes", "mass", name="t"),
    **_symbols("kg", "mass", name="kg"),
    **_symbols("lb lbs", "mass", name="lb"),
    **_symbols("° deg degree degrees", "angle"),
    **_symbols("rad radian radians", "angle", scale=math.degrees(1)),
    **_symbols("pu", "per unit"),
    **_symbols("% percent", "percent"),
    # No column takes these. They are known so that a heading can end in one without brackets.
    **_symbols("ohm ohms ω mvar kvar kv km mile miles", "other"),
}
_ANY_SYMBOL = "|".join(map(re.escape, sorted(_SYMBOLS, key=len, reverse=True)))
_FACTOR = re.compile(rf"({_ANY_SYMBOL})(-?[12])?")
_POLLUTANT = re.compile(r"co2(?:eq?)?|nox|so2")


class Measure(NamedTuple):
    dimension: frozenset[tuple[str, int]]
    scale: float
    periods: int  # the power of the period's length, in hours, that the scale leaves out
    names: frozenset[str]


def _factors(text: str) -> list[tuple[_Symbol, int]] | None:
    """Of a product such as MW2h. None unless all of it is known."""
    found = [(_SYMBOLS[word], int(power or 1)) for word, power in _FACTOR.findall(text)]
    return None if _FACTOR.sub("", text) else found


@lru_cache(maxsize=2**12)
def measure(unit: str) -> Measure | None:
    """None for a unit that is not known."""
    if "GBp" in unit:  # pence
        return None
    text = re.sub(r"^in |[\s_(){}^.*·]|-(?!\d)", "", unit.lower().replace("−", "-"))
    text = _POLLUTANT.sub("", re.sub(r"per(?!iod|cent)", "/", text)).replace("/unit", "pu")
    powers = Counter[str]()
    scale = 1.0
    names = set()
    for k, part in enumerate(text.split("/")):
        count, product = re.split(r"(?<=\d)(?=min|h)|^(?!\d)|$", part, maxsplit=1)
        counted = count in ("", "1") or (k and count.isdecimal() and int(count[:9]) and product)
        if not counted or (factors := _factors(product)) is None or (k and not factors):
            return None
        scale /= int(count[:9] or 1)
        for symbol, power in factors:
            power *= -1 if k else 1
            powers.update(dict.fromkeys(symbol.bases, power))
            scale *= symbol.scale**power
            names.add(symbol.name)
    periods = powers.pop("period", 0)
    powers["time"] += periods
    dimension = frozenset((base, power) for base, power in powers.items() if power)
    return Measure(dimension, scale, periods, frozenset(names - {""}))


class Conversion(NamedTuple):
    scale: float = 1.0
    periods: int = 0
    per_mw: bool = False  # of the unit's capacity, by which the reader must still multiply

    def __call__(self, value: float, period_hours: float) -> float:
        return value * self.scale / period_hours**-self.periods


@dataclass(frozen=True)
class Quantity:
    """What a column holds. `$` stands for any currency and `t` for any mass."""

    advice: str
    units: tuple[str, ...]  # the case's own, and others that are written with its meaning
    each_period: str = ""  # a total over one period, where the column is a rate
    per_mw: tuple[str, ...] = ()
    rate: str = ""  # a rate that lasts one period, where the column is its total

    def conversion(self, unit: str) -> Conversion | None:
        """None if the unit is not one of this quantity's."""
        if (stated := measure(unit)) is None:
            return None
        for form in filter(None, (*self.units, self.each_period, self.rate, *self.per_mw)):
            if (own := measure(form)) and own.dimension == stated.dimension:
                periods = stated.periods - (form == self.each_period) + (form == self.rate)
                return Conversion(stated.scale / own.scale, periods, form in self.per_mw)
        return None


def term(of: str, power: int) -> Quantity:
    """The coefficient of a power of P in an hourly rate. Papers often leave out the hour."""
    forms = (("{}/h", "{}"), ("{}/MWh", "{}/MW"), ("{}/MW2h", "{}/MW2", "{}/MWh2"))[power]
    units = tuple(form.format(of) for form in forms)
    whole = "in whole money" if of == "$" else "in t, kg or lb"
    return Quantity(f"give it {whole}, as in {units[0]}", (*units, of))


POWER = Quantity("power is in MW", ("MW",))
DEMAND = Quantity("power is in MW, or in MWh for each period", ("MW",), "MWh")
RATING = Quantity("a limit is in MW or MVA", ("MW", "MVA"))
ENERGY = Quantity("energy is in MWh", ("MWh",))
RAMP = Quantity("a ramp is in MW/h, MW/min or MW/period", ("MW/h",), "MW")
HOURS = Quantity("a time is in hours, minutes or periods", ("h",))
MINUTES = Quantity("a time is in minutes or hours", ("min",))
PRICE = Quantity("give prices per MWh, in whole money", ("$/MWh", "$/MW", "$", "1/MWh"))
MONEY = Quantity("give the whole cost of each start-up or shut-down", ("$", "$/start"))
ANGLE = Quantity("an angle is in degrees or radians", ("deg",))
PER_UNIT = Quantity("give it per unit", ("pu", "1"))
SHARE = Quantity("give it as a weight, or in per cent", ("1", "pu", "%"))
_BY_ENDING = {
    "mw_per_hour": RAMP,
    "mwh": ENERGY,
    "mw": POWER,
    "price": PRICE,
    "hours": HOURS,
    "minutes": MINUTES,
    "degrees": ANGLE,
    "share": SHARE,
    **dict.fromkeys(("no_load_cost", "no_load_cost_cap", "valve_amplitude"), term("$", 0)),
    "cost": MONEY,
    "valve_frequency": Quantity("give it in rad/MW", ("rad/MW", "1/MW", "rad")),
    "emission_constant": term("t", 0),
    "emission_linear": term("t", 1),
    "emission_quadratic": term("t", 2),
    "emission_exp_scale": term("t", 0),
    "emission_exp_rate": Quantity("give it in 1/MW", ("1/MW",)),
    "constant": term("$", 0),
    "linear": term("$", 1),
    "quadratic": term("$", 2),
}


def quantity_of(field: str) -> Quantity:
    """A field's name ends with its unit, or with what it is."""
    return next((q for ending, q in _BY_ENDING.items() if field.endswith(ending)), PER_UNIT)
