"""Reads a series from rows that each give its value in some periods."""

from collections.abc import Mapping, MutableSequence, Sequence
from typing import Any

import numpy as np

from gridclear.market.errors import Fault
from gridclear.market.formats.case_tables.reading import Origins
from gridclear.market.formats.sheets.table import Table


def add_series(total: MutableSequence[float], more: Sequence[float]) -> None:
    """Each has no value, one for all periods, or one a period."""
    if more:
        total[:] = np.add(total[:], more[:]).tolist() if total else more[:]


def read_series(
    table: Table,
    covered: Mapping[int, Sequence[int]],
    name: str,
    periods: int,
    *,
    whole: bool,
    owner: str = "",
) -> list[tuple[float, int]]:
    """The values of a column with their rows: none, one for all periods, or one a period.

    `covered` has each row's periods. Unless it is `whole`, a gap is no fault of its own.
    """
    given = [r for r in covered if table.cell(r, name) is not None]
    if len(given) == 1 and not covered[given[0]]:
        return [(table.needed(given[0], name), given[0])]
    found: dict[int, tuple[float, int]] = {}
    for r in given:
        value = table.needed(r, name)
        for period in covered[r] or range(1, periods + 1):
            if period > periods:
                hint = "; the setting periods, in the table market, gives their number"
                table.fault(r, "period", f"period {period} is not from 1 to {periods}{hint}")
                break
            if period in found:
                table.fault(r, name, f"period {period} is also in {table.place(found[period][1])}")
                break
            found[period] = value, r
    missing = set(range(1, periods + 1)) - set(found) if given else set()
    for r in covered:
        if r not in given and missing.intersection(covered[r]):
            table.number(r, name, required=True)
            missing.difference_update(covered[r])
    if missing and whole:
        whose = f" of {owner!r}" if owner else ""
        what = "load_mw" if name in table.others else name
        problem = f"has no {what}{whose} for period {min(missing)} of {periods}"
        table.faults.append(Fault(table.sheet.place, problem))
    return [found[t + 1] for t in range(periods)] if len(found) == periods else []


def agreed(table: Table, values: Mapping[int, Any], column: str) -> Any:
    """The one value that the rows of a bus, a link or a requirement give, or None."""
    given = [(r, value) for r, value in values.items() if value is not None]
    for r, value in given[1:]:
        if value != given[0][1]:
            table.fault(
                r,
                column,
                f"holds for all periods, but {table.place(given[0][0])} has {given[0][1]!r}",
            )
    return given[0][1] if given else None


def fill_series(
    table: Table,
    rows: Mapping[int, Sequence[int] | None],
    owner: Any,
    names: Sequence[str],
    path: str,
    periods: int,
    origins: Origins,
) -> None:
    """`rows` has the periods of each of the owner's rows; None where those could not be read."""
    origins[path] = table, next(iter(rows)), ""
    covered = {r: listed for r, listed in rows.items() if listed is not None}
    for name in names:
        whole = len(covered) == len(rows)
        found = read_series(table, covered, name, periods, whole=whole, owner=owner.id)
        getattr(owner, name).extend(value for value, _ in found)
        if len(rows) > 1:
            origins.update(
                {f"{path}.{name}[{t}]": (table, r, name) for t, (_, r) in enumerate(found)}
            )
    if table.misspelt or table.spoilt.intersection(rows):
        table.spoilt.update(rows)
