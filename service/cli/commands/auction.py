"""`gridclear auction`: open auctions, follow them and steer them."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gridclear.service.cli import arguments
from gridclear.service.cli.arguments import AuctionId, ReasonFlag, RequestIdFlag
from gridclear.service.cli.connection import Remote, connect, connects
from gridclear.service.cli.flags import solves
from gridclear.service.cli.listings import print_auction, print_records, state_text, time_text
from gridclear.service.cli.present import JsonFlag
from gridclear.service.cli.reading import CaseArgument, Reader, reads_files
from gridclear.service.cli.solving import solve_options
from gridclear.service.cli.tables import figure, say

if TYPE_CHECKING:
    from gridclear.v1.solve_pb2 import SolveOptions

State = Literal["open", "closed", "clearing", "cleared", "failed", "cancelled"]
group = typer.Typer(help="Open auctions, follow them and steer them.", no_args_is_help=True)


@group.command("open")
@reads_files
@connects
@solves
def open_(
    source: CaseArgument,
    auction_id: Annotated[str, typer.Option("--id", metavar="ID", help="The new auction's id.")],
    gate_closure: Annotated[
        str, typer.Option(metavar="TIME", help="RFC 3339, or from now, such as +10m.")
    ],
    delivery_start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When period 1 begins.")
    ] = None,
    price_floor: Annotated[float | None, typer.Option(help="Lowest price of an order.")] = None,
    price_cap: Annotated[float | None, typer.Option(help="Highest price of an order.")] = None,
    request_id: RequestIdFlag = "",
    as_json: JsonFlag = False,
    *,
    options: "SolveOptions",
    remote: Remote,
    reader: Reader,
) -> None:
    """Open an auction on a case. The service clears it when the gate closes."""
    case = reader.case(source)
    start = arguments.parse_time("--delivery-start", delivery_start) if delivery_start else None
    with connect(remote) as client:
        auction = client.open_auction(
            auction_id,
            case,
            arguments.parse_time("--gate-closure", gate_closure),
            options=options,
            delivery_start=start,
            price_floor=price_floor,
            price_cap=price_cap,
            request_id=request_id,
        )
    print_auction(auction, as_json=as_json)


@group.command("list")
@connects
def list_(
    market: Annotated[str, typer.Option(metavar="ID", help="Only this market's days.")] = "",
    state: Annotated[State | None, typer.Option(help="Only those in this state.")] = None,
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """List the auctions, oldest first."""
    from gridclear.v1.auction_pb2 import AuctionState

    wanted = AuctionState.Value(f"AUCTION_STATE_{(state or 'unspecified').upper()}")
    with connect(remote) as client:
        print_records(
            "Auctions",
            client.list_auctions(market_id=market, state=wanted),
            ["id", "state", "gate closure", "periods", "version"],
            lambda a: [
                [
                    a.id,
                    state_text(a),
                    time_text(a.gate_closure_time),
                    f"{a.periods}",
                    f"{a.version}",
                ]
            ],
            as_json=as_json,
        )


@group.command()
@connects
def show(auction_id: AuctionId, as_json: JsonFlag = False, *, remote: Remote) -> None:
    """Show an auction's state and times."""
    with connect(remote) as client:
        print_auction(client.get_auction(auction_id), as_json=as_json)


@group.command()
@connects
def watch(auction_id: AuctionId, as_json: JsonFlag = False, *, remote: Remote) -> None:
    """Print a line at each change of state or progress, until no run is pending."""
    import json

    from gridclear.market.formats import to_json
    from gridclear.market.formats.results import stage_name

    with connect(remote) as client:
        for auction in client.watch_auction(auction_id):
            if as_json:
                print(json.dumps(json.loads(to_json(auction))), flush=True)
                continue
            words, run = [state_text(auction)], auction.progress
            if run.stage:
                words += [stage_name(run.stage), f"{run.seconds:.1f} s"]
            if run.HasField("welfare"):
                words.append(f"welfare {figure(run.welfare)}")
            say("  ".join(words))


@group.command()
@connects
def forecast(
    auction_id: AuctionId,
    load: Annotated[str, typer.Option(metavar="MW,...", help="One value, or one a period.")],
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """Replace the load forecast of an auction that is open or has failed."""
    with connect(remote) as client:
        auction = client.update_load(auction_id, arguments.parse_load("--load", load))
    print_auction(auction, as_json=as_json)


@group.command()
@connects
def close(auction_id: AuctionId, as_json: JsonFlag = False, *, remote: Remote) -> None:
    """Close the gate now."""
    with connect(remote) as client:
        print_auction(client.close_auction(auction_id), as_json=as_json)


@group.command()
@connects
def cancel(
    auction_id: AuctionId, reason: ReasonFlag = "", as_json: JsonFlag = False, *, remote: Remote
) -> None:
    """Call off an auction that has no result, or drop an unpublished re-dispatch."""
    with connect(remote) as client:
        print_auction(client.cancel_auction(auction_id, reason=reason), as_json=as_json)


@group.command()
@connects
@solves
def retry(
    auction_id: AuctionId,
    shortage_price: Annotated[
        float | None, typer.Option(help="Leave demand unserved at this price if need be.")
    ] = None,
    surplus_price: Annotated[
        float | None, typer.Option(help="Allow surplus energy at this price if need be.")
    ] = None,
    as_json: JsonFlag = False,
    *,
    options: "SolveOptions",
    remote: Remote,
) -> None:
    """Run a failed auction again. Any solver flag replaces all its solver options."""
    with connect(remote) as client:
        auction = client.retry_auction(
            auction_id,
            options=None if options == solve_options() else options,
            shortage_price=shortage_price,
            surplus_price=surplus_price,
        )
    print_auction(auction, as_json=as_json)


@group.command()
@reads_files
@connects
def redispatch(
    auction_id: AuctionId,
    from_period: Annotated[
        int,
        typer.Option(min=0, max=10**6, metavar="N", help="First to change; 0: the next to begin."),
    ] = 0,
    outage: Annotated[
        list[str] | None,
        typer.Option(metavar="UNIT[@PERIODS]", help="A unit that is off, e.g. G1 or G1@14-18."),
    ] = None,
    load: Annotated[
        str | None, typer.Option(metavar="MW,...", help="New forecast: one, the rest, or all.")
    ] = None,
    orders: Annotated[
        str | None, typer.Option(metavar="FILE", help="Replacement offers and bids.")
    ] = None,
    reason: ReasonFlag = "",
    request_id: RequestIdFlag = "",
    as_json: JsonFlag = False,
    *,
    remote: Remote,
    reader: Reader,
) -> None:
    """Clear the rest of a cleared auction again, as a new version."""
    book = reader.orders(orders) if orders else None
    with connect(remote) as client:
        auction = client.redispatch(
            auction_id,
            from_period=from_period,
            load_mw=arguments.parse_load("--load", load) if load is not None else (),
            offers=book.offers if book else (),
            bids=book.bids if book else (),
            withdrawals=arguments.parse_withdrawals("--outage", outage),
            reason=reason,
            request_id=request_id,
        )
    print_auction(auction, as_json=as_json)


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="auction", rich_help_panel=arguments.CALLS_PANEL)
