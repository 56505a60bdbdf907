"""`gridclear clear`."""

from typing import TYPE_CHECKING

import typer

from gridclear.service.cli.flags import solves
from gridclear.service.cli.interrupt import with_progress
from gridclear.service.cli.present import JsonFlag, OutFlag, ReportFlag, present
from gridclear.service.cli.reading import CaseArgument, Reader, reads_files

if TYPE_CHECKING:
    from gridclear.v1.solve_pb2 import SolveOptions


@reads_files
@solves
def clear(
    source: CaseArgument,
    as_json: JsonFlag = False,
    out: OutFlag = None,
    report: ReportFlag = None,
    *,
    options: "SolveOptions",
    reader: Reader,
) -> None:
    """Clear a case: its schedules, prices and settlement."""
    case = reader.case(source)
    from gridclear import solvers

    result = with_progress(lambda progress: solvers.clear(case, options, progress=progress))
    present(result, case, as_json=as_json, out=out, report=report)


def register(app: typer.Typer) -> None:
    app.command()(clear)
