"""`gridclear auction`: open auctions, follow them and steer them."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gridclear.service.cli.commands.auction import repairs
from gridclear.service.cli.flags import arguments
from gridclear.service.cli.flags.arguments import AuctionId, ReasonFlag, RequestIdFlag
from gridclear.service.cli.flags.connection import Remote, connect, connects
from gridclear.service.cli.flags.grid import changes_grid
from gridclear.service.cli.flags.reading import CaseArgument, Reader, reads_files
from gridclear.service.cli.flags.solving import solves
from gridclear.service.cli.output.listings import print_auction, print_auctions, state_text
from gridclear.service.cli.output.tables import say
from gridclear.service.cli.output.writer import JsonFlag
from gridclear.service.formatting import number_text

if TYPE_CHECKING:
    from gridclear.v1.auction_pb2 import GridChanges
    from gridclear.v1.solve_pb2 import SolveOptions

State = Literal["open", "closed", "clearing", "cleared", "failed", "cancelled", "held"]
group = typer.Typer(help="Open, follow and manage auctions.", no_args_is_help=True)


@group.command("open")
@reads_files
@connects
@solves
def open_(
    source: CaseArgument,
    auction_id: Annotated[str, typer.Option("--id", metavar="ID", help="The new auction's id.")],
    gate_closure: Annotated[
        str,
        typer.Option(
            metavar="TIME", help="Gate closure, as an RFC 3339 time or one from now such as +10m."
        ),
    ],
    delivery_start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When period 1 begins, written like --gate-closure."),
    ] = None,
    price_floor: Annotated[
        float | None, typer.Option(help="Lowest price that an order may have, per MWh.")
    ] = None,
    price_cap: Annotated[
        float | None, typer.Option(help="Highest price that an order may have, per MWh.")
    ] = None,
    startup_cost_cap: Annotated[
        float | None,
        typer.Option(help="Highest start-up or shut-down cost that an offer may have."),
    ] = None,
    reserve_cap: Annotated[
        float | None,
        typer.Option(help="Highest price of a reserve offer; by default the price cap."),
    ] = None,
    max_gap: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="Hold a result for the operator if its optimality gap is over this share of "
            "what demand pays, such as 0.01.",
        ),
    ] = None,
    request_id: RequestIdFlag = "",
    as_json: JsonFlag = False,
    *,
    options: "SolveOptions",
    remote: Remote,
    reader: Reader,
) -> None:
    """Open an auction on a case. The service clears it at gate closure."""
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
            startup_cost_cap=startup_cost_cap,
            reserve_cap=reserve_cap,
            max_gap=max_gap,
            request_id=request_id,
        )
    print_auction(auction, as_json=as_json)


@group.command("list")
@connects
def list_(
    market: arguments.MarketFlag = "",
    state: Annotated[
        State | None, typer.Option(help="List only the auctions in this state.")
    ] = None,
    first: arguments.FromFlag = "",
    last: arguments.ToFlag = "",
    newest_first: Annotated[
        bool, typer.Option("--newest-first", help="List the newest auction first.")
    ] = False,
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """List the auctions, oldest first."""
    from gridclear.v1.auction_pb2 import AuctionState

    wanted = AuctionState.Value(f"AUCTION_STATE_{(state or 'unspecified').upper()}")
    with connect(remote) as client:
        found = client.list_auctions(
            market_id=market,
            state=wanted,
            from_date=arguments.parse_day("--from", first),
            to_date=arguments.parse_day("--to", last),
            newest_first=newest_first,
        )
        print_auctions(found, as_json=as_json)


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
    from gridclear.market.formats.output.results import stage_name

    with connect(remote) as client:
        for auction in client.watch_auction(auction_id):
            if as_json:
                print(json.dumps(json.loads(to_json(auction))), flush=True)
                continue
            words = [state_text(auction)]
            run = auction.progress
            if auction.waiting_for:
                words.append(f"waiting for {auction.waiting_for}")
            if run.stage:
                words += [stage_name(run.stage), f"{run.seconds:.1f} s"]
            if run.HasField("welfare"):
                words.append(f"welfare {number_text(run.welfare)}")
            say("  ".join(words))


@group.command()
@connects
def forecast(
    auction_id: AuctionId,
    load: Annotated[
        str, typer.Option(metavar="MW,...", help="The new load in MW: one value, or one a period.")
    ],
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """Replace the load forecast of an auction that is open or has failed."""
    with connect(remote) as client:
        auction = client.update_load(auction_id, arguments.parse_load("--load", load))
    print_auction(auction, as_json=as_json)


@group.command("grid")
@connects
@changes_grid
def grid_(
    auction_id: AuctionId, as_json: JsonFlag = False, *, grid: "GridChanges", remote: Remote
) -> None:
    """Change load by bus, line outages and link capacities of an open or failed auction."""
    with connect(remote) as client:
        print_auction(client.update_grid(auction_id, grid), as_json=as_json)


@group.command()
@connects
def requirements(
    auction_id: AuctionId,
    amounts: Annotated[
        list[str],
        typer.Argument(
            metavar="REQUIREMENT=MW,...", help="A new amount in MW: one value, or one a period."
        ),
    ],
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """Change the reserve requirements of an open or failed auction."""
    changes = arguments.parse_requirements("REQUIREMENT", amounts)
    with connect(remote) as client:
        print_auction(client.update_requirements(auction_id, changes), as_json=as_json)


@group.command()
@connects
def close(auction_id: AuctionId, as_json: JsonFlag = False, *, remote: Remote) -> None:
    """Close an auction's gate now, so that it is cleared."""
    with connect(remote) as client:
        print_auction(client.close_auction(auction_id), as_json=as_json)


@group.command()
@connects
def cancel(
    auction_id: AuctionId, reason: ReasonFlag = "", as_json: JsonFlag = False, *, remote: Remote
) -> None:
    """Cancel an auction that has no result, or drop an unpublished re-dispatch."""
    with connect(remote) as client:
        print_auction(client.cancel_auction(auction_id, reason=reason), as_json=as_json)


for _repair in repairs.retry, repairs.accept, repairs.redispatch, repairs.reopen, repairs.add_units:
    group.command()(_repair)


def register(app: typer.Typer) -> None:
    app.add_typer(group, name="auction", rich_help_panel=arguments.CALLS_PANEL)
