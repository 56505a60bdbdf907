"""`gridclear token`. It works on the database itself, so the first token needs no other."""

import json
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from gridclear.service.cli.arguments import RUNS_PANEL
from gridclear.service.cli.config import takes_database
from gridclear.service.cli.failures import printable
from gridclear.service.cli.present import JsonFlag
from gridclear.service.cli.tables import print_table, say
from gridclear.service.server.settings import Settings

if TYPE_CHECKING:
    from gridclear.service.store.events import Change

T = TypeVar("T")
Name = Annotated[str, typer.Argument(metavar="NAME", help="The holder, as the log names it.")]
group = typer.Typer(help="Create, extend, list and revoke bearer tokens.", no_args_is_help=True)


def _administer(settings: Settings, apply: Callable[["Change"], T], *, create: bool = False) -> T:
    from gridclear.service.clearing.ledger import Ledger
    from gridclear.service.store.database import Database
    from gridclear.service.store.events import ADMINISTRATOR, system_clock
    from gridclear.service.store.tokens import NOTICE_SECONDS

    with Database(settings.database, create=create) as database:
        outcome = Ledger(database, system_clock).change(apply, ADMINISTRATOR)
    time.sleep(NOTICE_SECONDS)  # so that every running server has noticed by the time this ends
    return outcome


@group.command()
@takes_database
def create(
    name: Name,
    role: Annotated[
        Literal["operator", "participant"], typer.Option(help="What it may do.")
    ] = "participant",
    unit: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A participant's unit; repeatable.")
    ] = None,
    *,
    settings: Settings,
) -> None:
    """Print a new token. From the first one on, every call needs a token."""
    from gridclear.service.store import tokens
    from gridclear.service.store.engines import parse_url

    print(_administer(settings, lambda c: tokens.create(c, name, role, unit or ()), create=True))
    if role == "participant" and not unit:
        print("With no --unit, this token reads only prices and times.", file=sys.stderr)
    where = printable(str(parse_url(settings.database).set(query={})))
    print(f"Keep it now: {where} holds only its hash.", file=sys.stderr)


@group.command()
@takes_database
def grant(
    name: Name,
    unit: Annotated[list[str], typer.Option(metavar="ID", help="A unit to add; repeatable.")],
    *,
    settings: Settings,
) -> None:
    """Let a participant's token cover more units. Its secret stays the same."""
    from gridclear.service.store import tokens

    _administer(settings, lambda change: tokens.grant(change, name, unit))
    say(f"{name} now covers {', '.join(unit)}.")


@group.command("list")
@takes_database
def list_(as_json: JsonFlag = False, *, settings: Settings) -> None:
    """List the tokens, without their secrets."""
    from gridclear.service.store import tokens

    found = _administer(settings, lambda change: tokens.list_tokens(change.connection))
    header = ["name", "role", "created", "revoked", "units"]
    rows = [
        [t.name, t.role, *(f"{m:%Y-%m-%dT%H:%M:%SZ}" if m else "" for m in (t.created, t.revoked))]
        for t in found
    ]
    listed = list(zip(rows, (sorted(token.units) for token in found), strict=True))
    if as_json:
        records = [dict(zip(header, [*row, units], strict=True)) for row, units in listed]
        print(json.dumps(records, indent=2))
    else:
        print_table("Tokens", header, [[*row, ", ".join(units)] for row, units in listed], left=5)


@group.command()
@takes_database
def revoke(name: Name, *, settings: Settings) -> None:
    """Revoke a token. A running service refuses it at once."""
    from gridclear.service.store import tokens

    _administer(settings, lambda change: tokens.revoke(change, name))
    say(f"Revoked {name}.")


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="token", rich_help_panel=RUNS_PANEL)
