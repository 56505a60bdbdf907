"""The `gridclear` command. Each module in `commands` adds its own with `register(app)`."""

import pkgutil
import sys
from importlib import import_module

import typer

from gridclear.service.cli import commands
from gridclear.service.cli.failures import report_failure


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="gridclear",
        help="Clear electricity markets, here or on a gridclear service.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    try:
        build_app()()
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        sys.exit(report_failure(error))
