"""Which column a heading names, and whether the unit that it states is that column's."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

WITH_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]\s*")
_PRICE_WITH_UNIT = re.compile(r"\s*(.*price)[ _,]+(?!per[ _]?mwh)(.+mwh)\s*", re.IGNORECASE)
_LONGEST_HEADING = 200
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
    # Headings that give a column only if no other does, the best first. The rest are passed over.
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    labels: tuple[str, ...] = ()  # headings that are always passed over
    uniform: tuple[str, ...] = ()  # and those that are if all rows agree

    def columns(self, header: Sequence[Any]) -> dict[str, int]:
        """Where each column is: under its first proper heading, or else its best stand-in."""
        found: dict[str, int] = {}
        for c in sorted(range(len(header)), key=lambda c: self.rank(header[c])):
            if name := self.column(header[c]):
                found.setdefault(name, c)
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def rank(self, heading: Any) -> int:
        """0 for a proper heading, and from 1 for a stand-in."""
        return self._ranks.get(key(heading), 0)

    @cached_property
    def _ranks(self) -> dict[str, int]:
        return {key(word): rank for rank, word in enumerate(self.stand_ins, 1)}

    @cached_property
    def _by_key(self) -> dict[str, str]:
        own = {name: name for name in (*self.texts, *self.numbers)}
        return {key(word): name for word, name in {**self.stand_ins, **self.aliases, **own}.items()}

    def column(self, heading: Any) -> str | None:
        fits = isinstance(heading, str) and len(heading) <= _LONGEST_HEADING
        return self._headed(unicodedata.normalize("NFKC", heading)) if fits else None

    def _headed(self, heading: str) -> str | None:
        if not (match := WITH_UNIT.fullmatch(heading) or _PRICE_WITH_UNIT.fullmatch(heading)):
            return None if re.search("[%¢]", heading) else self._named(heading)
        # A unit in brackets is welcome where it is the one that the column has anyway.
        stem, unit = match[1], "".join(match[2].split())
        unit = re.sub(r"(?i)_(per_)?", "/", unit)
        if _RAMP_UNIT.fullmatch(unit.lower()):
            return self._named(f"{stem} MW per hour")
        name = self._named(stem)
        if name and name.endswith("price"):
            return name if _PRICE_UNIT.fullmatch(unit.lower()) and "GBp" not in unit else None
        if name and key(unit) in ("mw", "mwh") and name.endswith(key(unit)):
            return name
        return self._named(heading) if key(unit) else None

    def _named(self, heading: str) -> str | None:
        word = key(heading)
        if word in self._by_key:
            return self._by_key[word]
        numbered = self.numbered and re.fullmatch(rf"{self.numbered}[1-9]\d{{0,5}}", word)
        return word if numbered else None
