"""The `auction` commands that repair a day: retry, accept, re-dispatch, reopen, add units."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridclear.service.cli.flags import arguments
from gridclear.service.cli.flags.arguments import AuctionId, ReasonFlag, RequestIdFlag
from gridclear.service.cli.flags.connection import Remote, connect, connects
from gridclear.service.cli.flags.grid import changes_grid
from gridclear.service.cli.flags.reading import Reader, reads_files
from gridclear.service.cli.flags.solving import solve_options, solves
from gridclear.service.cli.order_files import read_changes, send_changes
from gridclear.service.cli.output.listings import print_auction
from gridclear.service.cli.output.writer import JsonFlag

if TYPE_CHECKING:
    from gridclear.service import Client
    from gridclear.v1.auction_pb2 import GridChanges
    from gridclear.v1.solve_pb2 import SolveOptions

OrdersFlag = Annotated[
    str | None, typer.Option(metavar="FILE", help="A file of replacement offers and bids.")
]


@reads_files
@connects
@solves
def retry(
    auction_id: AuctionId,
    shortage_price: Annotated[
        float | None,
        typer.Option(help="Allow load shedding, at this price per MWh of unserved energy."),
    ] = None,
    surplus_price: Annotated[
        float | None, typer.Option(help="Allow surplus generation, at this price per MWh.")
    ] = None,
    reserve_shortage_price: Annotated[
        float | None,
        typer.Option(help="Let reserve fall short, at this price per MW and hour."),
    ] = None,
    drop: Annotated[
        list[str] | None,
        typer.Option(
            metavar="UNIT[@PERIODS]", help="Remove a unit's orders from the frozen order book."
        ),
    ] = None,
    orders: OrdersFlag = None,
    reason: ReasonFlag = "",
    as_json: JsonFlag = False,
    *,
    options: "SolveOptions",
    remote: Remote,
    reader: Reader,
) -> None:
    """Run a failed or held auction again. Giving one solver flag resets all the others."""
    changes = read_changes(reader, orders, arguments.parse_withdrawals("--drop", drop))
    with connect(remote) as client:
        send = partial(
            client.retry_auction,
            auction_id,
            options=None if options == solve_options() else options,
            shortage_price=shortage_price,
            surplus_price=surplus_price,
            reserve_shortage_price=reserve_shortage_price,
            reason=reason,
        )
        auction, _ = send_changes(send, changes, partial(_is_storage, client, auction_id))
    print_auction(auction, as_json=as_json)


def _is_storage(client: "Client", auction_id: str, unit_id: str) -> bool:
    return unit_id in client.export_case(auction_id).stores.ids


@connects
def accept(
    auction_id: AuctionId,
    run: Annotated[
        int,
        typer.Option(
            min=0, max=10**6, metavar="N", help="Accept only this run's result; 0 means the latest."
        ),
    ] = 0,
    reason: ReasonFlag = "",
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """Publish a held result as it is. `gridclear result --held` shows it."""
    with connect(remote) as client:
        print_auction(client.accept_result(auction_id, run=run, reason=reason), as_json=as_json)


@reads_files
@connects
@changes_grid
def redispatch(
    auction_id: AuctionId,
    from_period: Annotated[
        int,
        typer.Option(
            min=0,
            max=10**6,
            metavar="N",
            help="First period that may change; 0 means the next to begin.",
        ),
    ] = 0,
    outage: Annotated[
        list[str] | None,
        typer.Option(metavar="UNIT[@PERIODS]", help="A unit on outage, such as G1 or G1@14-18."),
    ] = None,
    load: Annotated[
        str | None,
        typer.Option(
            metavar="MW,...",
            help="New load in MW: one value, or one for each remaining period or every period.",
        ),
    ] = None,
    requirement: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID=MW,...", help="A reserve requirement's new amount, given like --load."
        ),
    ] = None,
    orders: OrdersFlag = None,
    reason: ReasonFlag = "",
    request_id: RequestIdFlag = "",
    as_json: JsonFlag = False,
    *,
    grid: "GridChanges",
    remote: Remote,
    reader: Reader,
) -> None:
    """Clear the rest of a cleared auction again, as a new version."""
    changes = read_changes(reader, orders, arguments.parse_withdrawals("--outage", outage))
    with connect(remote) as client:
        send = partial(
            client.redispatch,
            auction_id,
            from_period=from_period,
            load_mw=arguments.parse_load("--load", load) if load is not None else (),
            grid=grid if grid.ListFields() else None,
            requirements=arguments.parse_requirements("--requirement", requirement),
            reason=reason,
            request_id=request_id,
        )
        auction, _ = send_changes(send, changes, partial(_is_storage, client, auction_id))
    print_auction(auction, as_json=as_json)


@connects
def reopen(
    auction_id: AuctionId,
    gate_closure: Annotated[
        str,
        typer.Option(
            metavar="TIME",
            help="New gate closure, in RFC 3339 or such as +10m; by default the old one.",
        ),
    ] = "",
    reason: ReasonFlag = "",
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """Open a cancelled auction again, with its orders."""
    gate = arguments.parse_time("--gate-closure", gate_closure) if gate_closure else None
    with connect(remote) as client:
        print_auction(client.reopen_auction(auction_id, gate, reason=reason), as_json=as_json)


@connects
def add_units(
    auction_id: AuctionId,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A JSON file with `generators`, `customers` or `storages`."
        ),
    ],
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """Add units to an open auction. For later days, redefine the market."""
    from gridclear.market import InvalidInputError
    from gridclear.market.formats import read_message
    from gridclear.v1.case_pb2 import Case

    units = read_message(file, Case())
    for field, _ in units.ListFields():
        if field.name not in ("generators", "customers", "storages"):
            problem = "cannot be added; the file may hold only generators, customers and storages"
            raise InvalidInputError.at(f"{file}: {field.name}", problem)
    with connect(remote) as client:
        auction = client.add_units(
            auction_id,
            generators=units.generators,
            customers=units.customers,
            storages=units.storages,
        )
    print_auction(auction, as_json=as_json)
