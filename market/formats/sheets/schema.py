"""The columns that a table may have: which one a heading names, and in which unit of measure."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from gridclear.market.formats.sheets.measures import Quantity, measure, quantity_of
from gridclear.market.formats.sheets.vocabulary import REMARKS, is_slip, key

_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[](.*)[)\]]\s*")
_WORD_END = re.compile(r"[ _,]+")
# A unit that a heading's key would lose: a sign with any letter that scales it, as in k$; amperes.
_SIGN = re.compile(r"(?:\b[a-zA-Z])?[%$¢-¥\u20a0-\u20cf]|(?<=[(\[])A(?=[)\]])")
_LENGTH_OF_TIME = re.compile(r"(?i)\d\W?(min|h)|half|quarter")
_LATEX = re.compile(r"\$([^$()]+)\$")
_LONGEST_HEADING = 200
_UNIT_ENDINGS = ("mw", "mwh", "mw_per_hour", "hours", "minutes", "degrees")


class Heading(NamedTuple):
    column: str
    unit: str = ""  # as it is written; empty if it is not


def stems_and_units(heading: str) -> Iterator[tuple[str, str]]:
    """The ways to part a heading into a name and a unit: in brackets, or a known one at its end."""
    if match := _IN_BRACKETS.fullmatch(heading):
        yield match[1], match[2]
        return
    for gap in reversed(list(_WORD_END.finditer(heading))):
        if (stated := measure(unit := heading[gap.end() :])) and stated.dimension:
            yield heading[: gap.start()], unit


@dataclass(frozen=True)
class Schema:
    texts: tuple[str, ...]
    numbers: tuple[str, ...]
    required: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)
    numbered: str = ""  # the stem of columns such as b1, b2, b3
    open: bool = False  # whether unknown columns are passed over
    # Headings that give a column only if no other does, the best first. The rest are passed over.
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    labels: tuple[str, ...] = ()  # headings that cannot change the optimum, and are passed over
    uniform: tuple[str, ...] = ()  # those that are passed over if all rows agree
    unused: tuple[str, ...] = ()  # and those that are with a warning, unless they hold only zeros
    # Where a column's name does not tell its quantity. With None, its reader calls `Table.expect`.
    quantities: Mapping[str, Quantity | None] = field(default_factory=dict)
    implied_units: Mapping[str, str] = field(default_factory=dict)  # of some aliases
    # The column that a heading names instead, if its unit fits that one only.
    homonyms: Mapping[str, str] = field(default_factory=dict)
    # With this, every unknown heading is a column of its own, such as the load of one bus.
    others: Quantity | None = None

    def columns(self, header: Sequence[Any]) -> dict[str, int]:
        """Where each column is: under its first proper heading, or else its best stand-in."""
        found: dict[str, int] = {}
        for c in sorted(range(len(header)), key=lambda c: self.rank(header[c])):
            if name := self.column(header[c]):
                found.setdefault(name, c)
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def rank(self, heading: Any) -> int:
        """0 for a proper heading, and from 1 for a stand-in."""
        stem = next(stems_and_units(str(heading)[:_LONGEST_HEADING]), (heading,))[0]
        return self._ranks.get(key(heading if self._named(str(heading)) else stem) or str(stem), 0)

    def quantity(self, column: str) -> Quantity | None:
        return self.quantities.get(column, quantity_of(column))

    def column(self, heading: Any) -> str | None:
        return found.column if (found := self.read(heading)) else None

    def read(self, heading: Any) -> Heading | None:
        """The column is known also where its unit does not fit, so that a fault can say so."""
        if not isinstance(heading, str) or len(heading) > _LONGEST_HEADING:
            return None
        text = self._plain(heading)
        signs = "".join(_SIGN.findall(text))
        whole = self._named(text)
        if whole and not signs:
            return Heading(whole, self._implied.get(key(text), ""))
        found = [Heading(c, unit) for stem, unit in stems_and_units(text) for c in self._all(stem)]
        if whole and not found:
            found = [Heading(whole, signs)]
        misfits = [] if self.open else [h for h in found if h.column not in self.texts]
        return next(filter(self._fits, found), next(iter(misfits), None))

    def is_among(self, heading: Any, words: Collection[str]) -> bool:
        """Whether the heading is one of these words, in any unit."""
        text = self._plain(str(heading)[:_LONGEST_HEADING])
        stems = {text, *(stem for stem, _ in stems_and_units(text))}
        return not set(map(key, stems)).isdisjoint(map(key, words))

    def is_passed_over(self, heading: Any) -> bool:
        return self.is_among(heading, (*REMARKS, *self.labels, *self.uniform, *self.unused))

    def meant(self, heading: Any) -> str | None:
        """The one column of which the heading is a misspelling."""
        text = self._plain(str(heading)[:_LONGEST_HEADING])
        typed = key(next(stems_and_units(text), (text,))[0])
        near = {name for word, name in self._by_key.items() if is_slip(typed, word)}
        return near.pop() if len(near) == 1 else None

    def _plain(self, heading: str) -> str:
        return _LATEX.sub(r"\1", unicodedata.normalize("NFKC", heading)).strip()

    def _fits(self, heading: Heading) -> bool:
        if heading.column in self.texts:  # a remark, as in Time (UTC), or the hour's number
            plain = measure(heading.unit) in (None, *map(measure, ("1", "h", "period")))
            return plain and not _LENGTH_OF_TIME.search(heading.unit)
        quantity = self.quantity(heading.column)
        return quantity is None or quantity.conversion(heading.unit) is not None

    def _all(self, stem: str) -> list[str]:
        """The columns that a name may be, with one unit or another."""
        named = self._named(stem)
        ended = (self._named(f"{stem} {ending}") for ending in _UNIT_ENDINGS)
        return list(filter(None, (named, self.homonyms.get(named or ""), *ended)))

    def _named(self, heading: str) -> str | None:
        word = key(heading) or heading  # such as #
        if "#" in heading and (serial := f"{word}no") in self._by_key:  # Load # is no load
            return self._by_key[serial]
        if word in self._by_key:
            return self._by_key[word]
        numbered = self.numbered and re.fullmatch(rf"{self.numbered}[1-9]\d{{0,5}}", word)
        return word if numbered else None

    @cached_property
    def _ranks(self) -> dict[str, int]:
        return {key(word) or word: rank for rank, word in enumerate(self.stand_ins, 1)}

    @cached_property
    def _implied(self) -> dict[str, str]:
        return {key(word): unit for word, unit in self.implied_units.items()}

    @cached_property
    def _by_key(self) -> dict[str, str]:
        own = {name: name for name in (*self.texts, *self.numbers)}
        words = {**self.stand_ins, **self.aliases, **own}
        return {key(word) or word: name for word, name in words.items()}
