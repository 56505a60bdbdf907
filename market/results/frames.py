"""Cases and results as pandas frames. pandas is imported only when one of these is called."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from gridclear.market.case import Case
from gridclear.market.formats.case_tables.layout import case_tables
from gridclear.market.formats.output.results import outcome_tables
from gridclear.market.formats.sheets.sheet import Rows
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
    """Convert a result or a frontier to tidy pandas data frames.

    Args:
        result: What `clear` or `frontier` returned.

    Returns:
        Data frames by name. A result gives `summary`, `periods`, `schedule`, `settlement` and
        `convergence`. A network adds `buses`, `lines`, `links` and `binding_lines`, and reserve
        products add `reserve_awards` and `reserve_requirements`, where they have rows. A frontier
        gives `points` and `schedule`.

    Raises:
        ImportError: pandas is not installed.
    """
    return _frames(outcome_tables(result))


def case_frames(case: Case) -> "dict[str, DataFrame]":
    """Convert a case to pandas data frames, which `read_case` can read back.

    Args:
        case: The case to convert.

    Returns:
        Data frames by table name, laid out like a workbook's sheets. NaN is an empty cell.

    Raises:
        ImportError: pandas is not installed.
    """
    return _frames(case_tables(case.to_message()))
