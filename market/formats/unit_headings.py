"""The headings of the table of units that dispatch papers print, such as `P_i^{max} (MW)`."""

import re

from gridclear.market.formats.headings import WITH_UNIT, Schema, key
from gridclear.market.formats.layout import MOTION
from gridclear.market.formats.vocabulary import spelt

LETTERS = ("a", "b", "c", "d", "e", "f")
TERMS = ("quadratic", "marginal_cost", "constant", "valve_amplitude", "valve_frequency")
# A column in another scale, or a ramp by the minute, would be misread.
_OTHER_SCALE = re.compile(
    r"[kg]w|\bp\.?u\b|\bmin|\d *min|[%¢×]|cent|10\W*\d|\de-?\d|\bk\W?[$€£]|\bk(eur|usd)", re.I
)
_GREEK = str.maketrans({"\u03b1": "alpha", "\u03b2": "beta", "\u03b3": "gamma"})
_SUBSCRIPTS = ("", "i", "j", "k", "n")


def _limit(column: str, *ends: str) -> dict[str, str]:
    stems = ("", "p", "pi", "pj", "pg", "pgi", "mw", "power", "output", "capacity", "generation")
    forms = (form for end in ends for s in stems for form in (s + end, end + s, f"{s}{end}i"))
    return dict.fromkeys(forms, column)


class _UnitSchema(Schema):
    def _headed(self, heading: str) -> str | None:
        text = heading.strip().lower().translate(_GREEK)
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
    numbers=(*LETTERS, *TERMS, "pmin", "pmax", "ramp", *MOTION),
    required=("pmax",),
    aliases={
        **{letter + subscript: letter for letter in LETTERS for subscript in _SUBSCRIPTS},
        **spelt("a", "alpha alpha_i"),
        **spelt("b", "beta beta_i"),
        **spelt("c", "gamma gamma_i"),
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
