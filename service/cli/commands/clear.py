"""`gridclear clear`."""

import typer

from gridclear.service.cli import solving
from gridclear.service.cli.interrupt import with_progress
from gridclear.service.cli.present import JsonFlag, OutFlag, ReportFlag, present
from gridclear.service.cli.reading import CaseArgument, Reader, reads_files


@reads_files
def clear(
    source: CaseArgument,
    as_json: JsonFlag = False,
    out: OutFlag = None,
    report: ReportFlag = None,
    solver: solving.SolverFlag = "auto",
    seed: solving.SeedFlag = 0,
    threads: solving.ThreadsFlag = 0,
    islands: solving.IslandsFlag = 0,
    time_limit: solving.TimeLimitFlag = None,
    gap: solving.GapFlag = None,
    evaluations: solving.EvaluationsFlag = None,
    param: solving.ParamFlag = None,
    *,
    reader: Reader,
) -> None:
    """Clear a case: its schedules, prices and settlement."""
    options = solving.solve_options(
        solver=solver,
        seed=seed,
        threads=threads,
        islands=islands,
        time_limit=time_limit,
        gap=gap,
        evaluations=evaluations,
        param=param,
    )
    case = reader.case(source)
    from gridclear import solvers

    result = with_progress(lambda progress: solvers.clear(case, options, progress=progress))
    present(result, case, as_json=as_json, out=out, report=report)


def register(app: typer.Typer) -> None:
    app.command()(clear)
