"""The headings of the table of units that dispatch papers print, such as `P_i^{max} (MW)`."""

import re
import unicodedata

from gridclear.market.formats.headings import WITH_UNIT, Schema, key
from gridclear.market.formats.layout import EMISSION, MOTION
from gridclear.market.formats.unit_starts import STARTS
from gridclear.market.formats.vocabulary import spelt

LETTERS = ("a", "b", "c", "d", "e", "f")
GREEK = ("alpha", "beta", "gamma")
TERMS = ("quadratic", "marginal_cost", "constant", "valve_amplitude", "valve_frequency")
# A column in another scale, or a ramp by the minute, would be misread.
_OTHER_SCALE = re.compile(
    r"[kg]w|\bp\.?u\b|\bmin|\d *min|[%¢×]|cent|day|10\W*\d|\de-?\d|\bk\W?[$€£]|\bk(eur|usd)", re.I
)
_EXPONENTIAL = {
    **spelt("emission_exp_scale", "eta zeta xi epsilon"),
    **spelt("emission_exp_rate", "delta lambda"),
}
_SPELT_OUT = {
    ord(unicodedata.lookup(f"greek small letter {name.replace('lambda', 'lamda')}")): name
    for name in (*GREEK, *_EXPONENTIAL)
}
_SUBSCRIPTS = ("", "i", "j", "k", "n")


def _limit(column: str, *ends: str) -> dict[str, str]:
    stems = ("", "p", "pi", "pj", "pg", "pgi", "mw", "power", "output", "capacity", "generation")
    forms = (form for end in ends for s in stems for form in (s + end, end + s, f"{s}{end}i"))
    return dict.fromkeys(forms, column)


def _least_time(column: str, symbols: str, *states: str) -> dict[str, str]:
    forms = [
        f"{least}{state}{time}"
        for least in ("min", "minimum")
        for state in states
        for time in ("", "time", "hours")
    ]
    forms += [form for s in states for form in (f"t{s}", f"ti{s}", f"t{s}min", f"{s}time")]
    return _subscripted(column, " ".join([*forms, symbols]))


def _start_cost(column: str, symbols: str, *kinds: str) -> dict[str, str]:
    forms = [
        f"{kind}{start}{cost}"
        for kind in kinds
        for start in ("start", "startup", "starting")
        for cost in ("", "cost", "costs")
        if kind or cost
    ]
    return _subscripted(column, " ".join([*forms, symbols]))


def _subscripted(column: str, spellings: str) -> dict[str, str]:
    return {word + subscript: column for word in spellings.split() for subscript in _SUBSCRIPTS}


class _UnitSchema(Schema):
    def _headed(self, heading: str) -> str | None:
        text = heading.strip().lower().translate(_SPELT_OUT)
        if text == "#":
            return "unit"
        if match := WITH_UNIT.fullmatch(text):
            if key(match[2]) in ("min", "max", "i"):  # P(min)
                return self._named(text)
            return None if _OTHER_SCALE.search(match[2]) else self._named(match[1])
        bare = re.sub(r"[ _]+(([$€£]|eur|usd|gbp)?[ _/]*(per[ _])?mwh|mw([ _/]h)?)$", "", text)
        return None if "%" in text else self._named(text) or self._named(bare)


UNIT_TABLE = _UnitSchema(
    texts=("unit", "zones"),
    numbers=(*LETTERS, *GREEK, *TERMS, "pmin", "pmax", "ramp", *MOTION, *STARTS, *EMISSION),
    required=("pmax",),
    aliases={
        **{letter + sub: letter for letter in (*LETTERS, *GREEK) for sub in _SUBSCRIPTS},
        **{letter + sub: name for letter, name in _EXPONENTIAL.items() for sub in _SUBSCRIPTS},
        **spelt("emission_linear", "emission emissions emission_rate emission_factor co2"),
        **_least_time("min_up_hours", "mut ut tu mu", "up", "on"),
        **_least_time("min_down_hours", "mdt dt td md", "down", "dn", "off"),
        **_start_cost("startup_cost", "hsc hc sh suc hcost hot_cost", "", "hot"),
        **_start_cost("cold_start_cost", "csc cc sc ccost cold_cost", "cold"),
        **_subscripted("cold_start_hours", "csh cst chour cshour t_cold ti_cold cold_hours"),
        **spelt("cold_start_hours", "cold_start_hour cold_start_hrs cold_start_time"),
        **_subscripted("initial_status", "is ini_state init_state ini_status init_status"),
        **spelt("initial_status", "initial_state initial_condition"),
        **spelt("startup_limit_mw", "startup_limit startup_ramp startup_ramp_limit"),
        **spelt("shutdown_limit_mw", "shutdown_limit shutdown_ramp shutdown_ramp_limit"),
        **spelt("quadratic", "c2 quadratic_cost"),
        **spelt("marginal_cost", "c1 linear linear_cost variable_cost mc srmc cost price"),
        **spelt("constant", "c0 no_load_cost"),
        **_limit("pmin", "min", "minimum"),
        **_limit("pmax", "max", "maximum"),
        **spelt("pmax", "capacity installed_capacity p_nom"),
        **spelt("ramp", "ramp_rate ramp_limit"),
        **spelt(MOTION[0], "ur ur_i ru ru_i rur rur_i ramp_up up_ramp ramp_up_rate ramp_up_limit"),
        **spelt(MOTION[1], "dr dr_i rd rd_i rdr rdr_i ramp_down down_ramp"),
        **spelt(MOTION[1], "ramp_down_rate ramp_down_limit"),
        **spelt(MOTION[2], "p0 pi0 p0i p_init p_initial initial initial_output"),
        **spelt("zones", "poz prohibited_zones prohibited_operating_zones"),
        **spelt("unit", "units unit_id unit_name"),
    },
    stand_ins={
        **spelt("unit", "name generator gen plant id unit_no unit_number generator_no gen_no"),
        **spelt("unit", "generating_unit no number i"),
    },
    labels=("bus", "bus_no", "type", "technology", "fuel", "carrier", "owner", "company"),
)
