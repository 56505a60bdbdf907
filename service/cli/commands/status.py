"""`gridclear status`, `statement` and `prices`."""

from typing import TYPE_CHECKING, Annotated

import typer

from gridclear.service.cli.flags.arguments import (
    CALLS_PANEL,
    FromFlag,
    MarketFlag,
    ToFlag,
    parse_day,
)
from gridclear.service.cli.flags.connection import Remote, connect, connects
from gridclear.service.cli.flags.reading import shown_warnings
from gridclear.service.cli.output.listings import print_json_list, time_text
from gridclear.service.cli.output.record_tables import TableFlag, render_tables, rows_of, summed
from gridclear.service.cli.output.tables import print_facts, say
from gridclear.service.cli.output.writer import JsonFlag
from gridclear.service.formatting import number_text

if TYPE_CHECKING:
    from collections.abc import Iterator

    from gridclear.market.formats.sheets.sheet import Rows
    from gridclear.v1.records_pb2 import MarketStatus


def _facts(market: "MarketStatus") -> "Iterator[tuple[str, str]]":
    gate = time_text(market.next_gate_time)
    last = market.last_result
    yield (
        "next gate closure",
        f"{gate}, of {market.next_auction_id}" if market.next_auction_id else "none",
    )
    if market.HasField("last_result"):
        published = time_text(last.publish_time)
        yield "last result", f"{last.auction_id}, version {last.version}, at {published}"
        span = f"{number_text(last.price_min)} to {number_text(last.price_max)}"
        yield "prices", f"{span}, mean {number_text(last.price_mean)}"
    else:
        yield "last result", "none"
    concerns = [": ".join(filter(None, (c.auction_id, c.message))) for c in market.concerns]
    for k, concern in enumerate(concerns or ["nothing"]):
        yield "" if k else "needs attention", concern


@connects
def status(market: MarketFlag = "", as_json: JsonFlag = False, *, remote: Remote) -> None:
    """Show each market's next gate closure, last result and whatever needs attention."""
    with connect(remote) as client:
        markets = client.status(market_id=market)
    if as_json:
        print_json_list(markets)
        return
    for shown in markets:
        say(f"Market {shown.market_id}" if shown.market_id else "Single auctions", "bold")
        print_facts(_facts(shown))
    if not markets:
        say("No markets or auctions.")


@connects
def statement(
    first: FromFlag = "",
    last: ToFlag = "",
    market: MarketFlag = "",
    unit: Annotated[str, typer.Option(metavar="ID", help="List only this unit's settlement.")] = "",
    as_json: JsonFlag = False,
    out: TableFlag = None,
    *,
    remote: Remote,
) -> None:
    """List the settlement by participant and day, and what each re-dispatch changed."""
    from gridclear.v1.records_pb2 import StatementLine

    days = parse_day("--from", first), parse_day("--to", last)
    with connect(remote) as client:
        lines = list(client.statement(*days, market_id=market, unit=unit))
    rows = rows_of(StatementLine, lines)
    amounts = rows[0][rows[0].index("sold_mwh") :]
    tables = {"statement": rows, "totals": summed(rows, ("participant", "unit"), amounts)}
    render_tables(tables, lines, as_json=as_json, out=out)


@connects
def prices(
    first: FromFlag = "",
    last: ToFlag = "",
    market: MarketFlag = "",
    by_bus: Annotated[
        bool,
        typer.Option(
            "--by-bus", help="List every bus's locational marginal price (LMP), not their mean."
        ),
    ] = False,
    bus: Annotated[str, typer.Option(metavar="ID", help="List only this bus's LMPs.")] = "",
    as_json: JsonFlag = False,
    out: TableFlag = None,
    *,
    remote: Remote,
) -> None:
    """List each period's prices, by the newest version of each day."""
    from gridclear.v1.records_pb2 import PeriodPrice

    days = parse_day("--from", first), parse_day("--to", last)
    with connect(remote) as client, shown_warnings():
        found = list(client.prices(*days, market_id=market, by_bus=by_bus, bus=bus))
    # The bus follows two of its prices, and reads best before them.
    rows: Rows = rows_of(PeriodPrice, found)
    first_price, place = rows[0].index("price"), rows[0].index("bus")
    rows = [
        [
            *row[:first_price],
            *[row[place]] * bool(by_bus or bus),
            *row[first_price:place],
            *row[place + 1 :],
        ]
        for row in rows
    ]
    render_tables({"prices": rows}, found, as_json=as_json, out=out)


def register(app: typer.Typer) -> None:
    for command in (status, statement, prices):
        app.command(rich_help_panel=CALLS_PANEL)(command)
