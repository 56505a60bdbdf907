"""`gridclear init`."""

from pathlib import Path
from typing import Annotated

import typer

from gridclear.service.cli.present import say_written


def init(
    target: Annotated[
        str,
        typer.Argument(
            metavar="OUT", help="A .xlsx or .json file, a folder, or .csv for an order table."
        ),
    ] = "case.xlsx",
    force: Annotated[bool, typer.Option("--force", help="Replace what is there.")] = False,
) -> None:
    """Write a small case that clears as it is, as a template to fill in."""
    from gridclear.market import InvalidInputError
    from gridclear.market.formats.template import write_template

    path = Path(target)
    if not force and (any(path.glob("*.csv")) if path.is_dir() else path.exists()):
        problem = "already holds tables" if path.is_dir() else "already exists"
        raise InvalidInputError.at(target, f"{problem}; choose another name, or give --force")
    write_template(target)
    say_written(path)


def register(app: typer.Typer) -> None:
    app.command()(init)
