"""`gridclear explain`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridclear.service.cli.connection import Remote, connect, connects
from gridclear.service.cli.flags import solves
from gridclear.service.cli.interrupt import with_progress
from gridclear.service.cli.present import JsonFlag
from gridclear.service.cli.reading import Reader, reads_files
from gridclear.service.cli.tables import say
from gridclear.service.outline import figure, price_decimals

if TYPE_CHECKING:
    from gridclear.market import Case
    from gridclear.v1.result_pb2 import Explanation, Result
    from gridclear.v1.solve_pb2 import SolveOptions

_INT32 = 2**31 - 1


@reads_files
@connects
@solves
def explain(
    source: Annotated[
        str, typer.Argument(metavar="CASE", help="A case; with --server, an auction's id.")
    ],
    unit: Annotated[str, typer.Option(metavar="ID", help="A generator or customer.")],
    period: Annotated[int, typer.Option(metavar="N", min=1, max=_INT32, help="From 1.")] = 1,
    saved: Annotated[
        Path | None,
        typer.Option("--result", metavar="FILE.json", help="Explain this result; do not clear."),
    ] = None,
    as_json: JsonFlag = False,
    *,
    options: "SolveOptions",
    remote: Remote,
    reader: Reader,
) -> None:
    """Say why a unit runs where it does in one period."""
    from gridclear.market.formats import to_json

    if remote.server is not None and saved is None:
        with connect(remote) as client:
            explanation = client.explain(source, unit, period)
    else:
        from gridclear import solvers
        from gridclear.market import reasons

        case = reader.case(source)
        _check_place(case, unit, period)
        if saved:
            result = _read_result(saved, case)
        else:
            result = with_progress(lambda progress: solvers.clear(case, options, progress=progress))
        explanation = reasons.explain(case, result, unit, period)
    if as_json:
        print(to_json(explanation))
    else:
        _print_text(explanation)


def _check_place(case: "Case", unit: str, period: int) -> None:
    """Before the solve, which a typing slip would waste."""
    from gridclear.market import InvalidInputError
    from gridclear.market.formats.draft import no_such

    if unit not in case.units.ids:
        raise InvalidInputError.at("--unit", no_such("unit", unit, case.units.ids))
    if period > case.periods:
        raise InvalidInputError.at("--period", f"must be from 1 to {case.periods}, not {period}")


def _read_result(path: Path, case: "Case") -> "Result":
    from gridclear.market import InvalidInputError, verify
    from gridclear.market.formats import read_message
    from gridclear.v1.result_pb2 import Result

    result = read_message(path, Result())
    if len(result.prices) != case.periods or not verify(case, result).feasible:
        raise InvalidInputError.at(str(path), "is not a result of this case")
    return result


def _print_text(found: "Explanation") -> None:

    price = figure(found.price, price_decimals([found.price]))
    where = f"{found.unit} runs at {figure(found.mw)} MW in period {found.period}"
    say(f"{where}, at a price of {price}.", "bold")
    for reason in found.reasons:
        say(f"  {reason.message}")


def register(app: typer.Typer) -> None:
    app.command()(explain)
