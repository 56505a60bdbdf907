"""Which column a heading names, and whether the unit that it states is that column's."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

WITH_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]\s*")
# Whole currencies only: cents, pence and thousands would scale every price.
_MONEY = (
    r"(?:us|au?|ca?|nz|r|s)?\$|[€£¥₹₩₺₽元]|(?:euro|dollar|pound)s?|kr|zł|kč|rs|yuan|money|currency"
    r"|(?!gbx|ore|cts|mio)[a-z]{3}"
)
_PRICE_UNIT = re.compile(rf"(?:in)?(?:(?:{_MONEY})?(?:/|per)mwh|[€$£])")
_RAMP_UNIT = re.compile(r"mw(?:/|per)h(?:r|our)?")


def key(heading: Any) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", str(heading)).lower())


@dataclass(frozen=True)
class Schema:
    """The columns that a table may have."""

    texts: tuple[str, ...]
    numbers: tuple[str, ...]
    required: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)
    numbered: str = ""  # the stem of columns such as b1, b2, b3
    open: bool = False  # whether unknown columns are passed over

    def column(self, heading: Any) -> str | None:
        if not isinstance(heading, str):
            return None
        if not (match := WITH_UNIT.fullmatch(heading)):
            return None if re.search("[%¢]", heading) else self._named(heading)
        # A unit in brackets is welcome where it is the one that the column has anyway.
        stem, unit = match[1], "".join(unicodedata.normalize("NFKC", match[2]).split())
        if _RAMP_UNIT.fullmatch(unit.lower()):
            return self._named(f"{stem} MW per hour")
        name = self._named(stem)
        if name == "price":
            return name if _PRICE_UNIT.fullmatch(unit.lower()) and "GBp" not in unit else None
        if name and name.endswith("mw") and key(unit) == "mw":
            return name
        return self._named(heading) if key(unit) else None

    def _named(self, heading: str) -> str | None:
        word = key(heading)
        for known in (*self.texts, *self.numbers, *self.aliases):
            if known.replace("_", "") == word:
                return self.aliases.get(known, known)
        numbered = self.numbered and re.fullmatch(rf"{self.numbered}[1-9]\d{{0,5}}", word)
        return word if numbered else None
