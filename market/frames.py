"""Cases and results as pandas frames. pandas is imported only when one of these is called."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gridclear.market.case import Case
from gridclear.market.errors import InvalidInputError
from gridclear.market.formats.draft import suggestion
from gridclear.market.formats.layout import SCHEMAS, case_tables
from gridclear.market.formats.results import outcome_tables
from gridclear.market.formats.sheets import Rows, Sheet
from gridclear.market.formats.table import key
from gridclear.market.formats.tabular import tables_draft
from gridclear.v1.result_pb2 import Frontier, Result

if TYPE_CHECKING:
    from pandas import DataFrame


def _frames(tables: Mapping[str, Rows]) -> "dict[str, DataFrame]":
    from pandas import DataFrame

    frames = {name: DataFrame(rows[1:], columns=list(rows[0])) for name, rows in tables.items()}
    for frame in frames.values():
        # Only a column of numbers can be wholly unset; it should take a number without complaint.
        for column in frame.columns[frame.isna().all() & (len(frame) > 0)]:
            frame[column] = frame[column].astype(float)
    return frames


def result_frames(result: Result | Frontier) -> "dict[str, DataFrame]":
    """Tidy frames: `summary`, `periods`, `schedule`, `settlement` and `convergence`.

    A frontier gives `points` and `schedule`.
    """
    return _frames(outcome_tables(result))


def case_frames(case: Case) -> "dict[str, DataFrame]":
    """The tables of a case, by name, as a workbook holds them. NaN stands for an empty cell."""
    return _frames(case_tables(case.to_message()))


def _sheet(name: str, frame: "DataFrame") -> Sheet:
    labels = list(frame.index)
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    cells: Any = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [[value.item() if hasattr(value, "item") else value for value in row] for row in cells]
    return Sheet(f"frame {name!r}", [list(frame.columns), *rows], labels)


def case_from_frames(frames: "DataFrame | Mapping[str, DataFrame]") -> Case:
    """A validated case from frames like those of `case_frames`, or from one frame of orders."""
    named = frames if isinstance(frames, Mapping) else {"orders": frames}
    for name in named:
        if key(name) not in SCHEMAS:
            problem = f"is not a known table{suggestion(name, SCHEMAS)}"
            raise InvalidInputError.at(f"frame {name!r}", problem)
    sheets = {name: _sheet(name, frame) for name, frame in named.items() if frame.columns.size}
    return tables_draft(sheets, "frames", None).validated()
