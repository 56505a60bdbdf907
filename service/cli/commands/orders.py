"""`gridclear submit`, `withdraw` and `orders`."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridclear.service.cli.flags.arguments import (
    CALLS_PANEL,
    RequestIdFlag,
    parse_withdrawals,
    periods_text,
)
from gridclear.service.cli.flags.connection import Remote, connect, connects
from gridclear.service.cli.flags.reading import Reader, reads_files
from gridclear.service.cli.order_files import read_changes, send_changes
from gridclear.service.cli.output.listings import print_json, print_records
from gridclear.service.cli.output.tables import say
from gridclear.service.cli.output.writer import JsonFlag
from gridclear.service.formatting import number_text

if TYPE_CHECKING:
    from gridclear.service import Client
    from gridclear.v1.auction_pb2 import OrderChanges, UnitOrders

BookId = Annotated[
    str, typer.Argument(metavar="ID", help="Id of the auction, or with --standing of the market.")
]
StandingFlag = Annotated[
    bool,
    typer.Option(
        "--standing", help="Use a market's standing orders, which apply to days not yet open."
    ),
]
DryRunFlag = Annotated[
    bool, typer.Option("--validate-only", help="Make every check, but change nothing.")
]
_WITHDRAWAL = "UNIT[@PERIODS]"


def _book(book_id: str, standing: bool) -> dict[str, Any]:
    return {"market_id" if standing else "auction_id": book_id}


def _is_storage(client: "Client", book: dict[str, Any], unit_id: str) -> bool:
    """A participant cannot read the units of every auction, but may try an offer for its own."""
    from gridclear.market import InvalidInputError
    from gridclear.service import ServiceError
    from gridclear.v1.case_pb2 import StorageOffer

    try:
        client.submit(**book, storage_offers=[StorageOffer(storage=unit_id)], validate_only=True)
    except InvalidInputError:
        return False
    except ServiceError as error:
        return error.reason == "GATE_CLOSED"
    return True


def _send(
    remote: Remote, as_json: bool, changes: "OrderChanges", book: dict[str, Any], **request: Any
) -> None:
    with connect(remote) as client:
        send = partial(client.submit, **book, **request)
        receipt, changes = send_changes(send, changes, partial(_is_storage, client, book))
    if as_json:
        print_json(receipt)
        return
    counts = ", ".join(
        f"{len(some)} {kind if len(some) > 1 else kind[:-1]}".replace("_", " ")
        for kind in ("offers", "bids", "storage_offers", "reserve_offers", "withdrawals")
        if (some := getattr(changes, kind))
    )
    if request["validate_only"]:
        say(f"Valid: {counts}. Nothing was changed.")
    else:
        say(f"Accepted {counts}; receipt {receipt.sequence}.")


@reads_files
@connects
def submit(
    book_id: BookId,
    file: Annotated[str, typer.Argument(metavar="FILE", help="Orders as JSON or as a table.")],
    withdraw: Annotated[
        list[str] | None,
        typer.Option(
            metavar=_WITHDRAWAL, help="Withdraw a unit's orders first, in the same batch."
        ),
    ] = None,
    standing: StandingFlag = False,
    request_id: RequestIdFlag = "",
    validate_only: DryRunFlag = False,
    as_json: JsonFlag = False,
    *,
    remote: Remote,
    reader: Reader,
) -> None:
    """Submit offers and bids, all or nothing. Each replaces its unit's order in its periods."""
    changes = read_changes(reader, file, parse_withdrawals("--withdraw", withdraw))
    book = _book(book_id, standing)
    _send(remote, as_json, changes, book, request_id=request_id, validate_only=validate_only)


@connects
def withdraw(
    book_id: BookId,
    units: Annotated[
        list[str],
        typer.Argument(
            metavar=_WITHDRAWAL,
            help="The units whose orders to withdraw, such as G1 or G1@1,5-8.",
        ),
    ],
    product: Annotated[
        str, typer.Option(metavar="ID", help="Withdraw only their offers of this reserve product.")
    ] = "",
    standing: StandingFlag = False,
    request_id: RequestIdFlag = "",
    validate_only: DryRunFlag = False,
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """Withdraw units' orders, in all periods or in some."""
    from gridclear.v1.auction_pb2 import OrderChanges

    changes = OrderChanges(withdrawals=parse_withdrawals("UNIT", units))
    for withdrawal in changes.withdrawals:
        withdrawal.product = product
    book = _book(book_id, standing)
    _send(remote, as_json, changes, book, request_id=request_id, validate_only=validate_only)


def _other_terms(offer: Any) -> Iterator[str]:
    if offer.no_load_cost:
        yield f"no load {offer.no_load_cost:.12g}"
    if costs := [f"{start.cost:.12g}" for start in offer.startup_costs]:
        yield "start-up " + " to ".join(dict.fromkeys([costs[0], costs[-1]]))
    if offer.shutdown_cost:
        yield f"shut-down {offer.shutdown_cost:.12g}"
    if offer.must_run:
        yield "must run"


def _blocks_text(order: Any) -> str:
    steps = [f"{block.mw:g} at {block.price:g}" for block in order.blocks]
    return ", ".join(steps[:4] + ["..."] * (len(steps) > 4))


def _rows(unit_orders: "UnitOrders") -> Iterator[list[str]]:
    for side, some in (("offer", unit_orders.offers), ("bid", unit_orders.bids)):
        for order in some:
            max_mw = order.max_mw if order.HasField("max_mw") else sum(b.mw for b in order.blocks)
            price = _blocks_text(order) or "curve"
            price = "; ".join([price, *_other_terms(order)]) if side == "offer" else price
            span = f"{number_text(order.min_mw)} to {number_text(max_mw)}"
            yield [unit_orders.unit, side, periods_text(order.periods), span, price]
    for offer in unit_orders.storage_offers:
        span = f"{number_text(0.0 - offer.charge_mw)} to {number_text(offer.discharge_mw)}"
        price = f"charge at {offer.charge_price:g}, discharge at {offer.discharge_price:g}"
        yield [unit_orders.unit, "store", periods_text(offer.periods), span, price]
    for held in unit_orders.reserve_offers:
        span = f"{number_text(0.0)} to {number_text(sum(block.mw for block in held.blocks))}"
        price = f"{held.product}: {_blocks_text(held)}"
        yield [unit_orders.unit, "reserve", periods_text(held.periods), span, price]


@connects
def orders(
    book_id: BookId,
    unit: Annotated[str, typer.Option(metavar="ID", help="List only this unit's orders.")] = "",
    standing: StandingFlag = False,
    as_json: JsonFlag = False,
    *,
    remote: Remote,
) -> None:
    """List an order book. A participant sees only its own orders."""
    with connect(remote) as client:
        unit_orders = client.list_orders(**_book(book_id, standing), unit=unit)
        header = ["unit", "side", "periods", "MW", "price"]
        print_records("Orders", unit_orders, header, _rows, as_json=as_json)


def register(app: typer.Typer) -> None:
    for command in (submit, withdraw, orders):
        app.command(rich_help_panel=CALLS_PANEL)(command)
