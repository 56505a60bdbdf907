"""Arguments that the service's commands share, and the parsing of times, periods and loads."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from gridclear.v1.auction_pb2 import RequirementChange, Withdrawal

CALLS_PANEL = "Call a service"
RUNS_PANEL = "Run a service"
AuctionId = Annotated[str, typer.Argument(metavar="ID", help="Id of the auction.")]
VersionFlag = Annotated[
    int,
    typer.Option(min=0, max=2**31 - 1, metavar="N", help="Published version; 0 means the newest."),
]
RequestIdFlag = Annotated[
    str,
    typer.Option(
        metavar="TEXT", help="A key of your choice; a repeat with it is applied only once."
    ),
]
ReasonFlag = Annotated[
    str, typer.Option(metavar="TEXT", help="The reason to record in the event log.")
]
MarketFlag = Annotated[str, typer.Option(metavar="ID", help="Include only this recurring market.")]
FromFlag = Annotated[
    str, typer.Option("--from", metavar="DATE", help="First delivery day, such as 2030-01-31.")
]
ToFlag = Annotated[str, typer.Option("--to", metavar="DATE", help="Last delivery day to include.")]


def _refused(flag: str, text: str, wanted: str) -> Exception:
    from gridclear.market import InvalidInputError

    return InvalidInputError.at(flag, f"{text!r} is not {wanted}")


def parse_time(flag: str, text: str) -> datetime:
    """RFC 3339, or a time from now such as +90s, +10m or +2h."""
    wanted = "a time with its offset, such as 2030-01-31T12:00:00Z, or one from now, such as +10m"
    try:
        if ahead := re.fullmatch(r"\+(\d+)([smh])", text):
            seconds = int(ahead[1]) * {"s": 1, "m": 60, "h": 3600}[ahead[2]]
            return datetime.now(UTC) + timedelta(seconds=seconds)
        moment = datetime.fromisoformat(text.upper())
        if moment.tzinfo is not None:
            return moment.astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise _refused(flag, text, wanted)


def parse_day(flag: str, text: str) -> date | None:
    try:
        return date.fromisoformat(text) if text else None
    except ValueError:
        raise _refused(flag, text, "a date such as 2030-01-31") from None


def parse_periods(flag: str, text: str) -> list[int]:
    """Periods such as 1,5-8."""
    periods: list[int] = []
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,5})(?:-(\d{1,5}))?\s*", part)
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise _refused(flag, text, "a list of periods such as 1,5-8")
        periods += range(int(span[1]), int(span[2] or span[1]) + 1)
    return periods


def periods_text(periods: Iterable[int]) -> str:
    spans: list[list[int]] = []
    for period in sorted(periods):
        if spans and spans[-1][1] == period - 1:
            spans[-1][1] = period
        else:
            spans.append([period, period])
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in spans) or "all"


def parse_withdrawals(flag: str, texts: Iterable[str] | None) -> list["Withdrawal"]:
    """Each is UNIT, or UNIT@PERIODS."""
    from gridclear.v1.auction_pb2 import Withdrawal

    withdrawals = []
    for text in texts or ():
        split = re.fullmatch(r"(.+)@([\d,\- ]+)", text)
        unit, periods = (split[1], parse_periods(flag, split[2])) if split else (text, [])
        withdrawals.append(Withdrawal(unit=unit, periods=periods))
    return withdrawals


def parse_load(flag: str, text: str) -> list[float]:
    """MW such as 500, or 500,520.5,540 with one value a period."""
    from gridclear.market.formats import load

    return load.parse_load(text, flag)


def parse_named_series(flag: str, texts: Iterable[str] | None) -> list[tuple[str, list[float]]]:
    """Each is NAME=MW, or NAME=MW,MW,... with one value a period."""
    from gridclear.market import InvalidInputError

    series = []
    for text in texts or ():
        name, _, values = text.rpartition("=")
        if not name:
            raise InvalidInputError.at(
                flag, f"{text[:60]!r} is not of the form north=500,520.5,540"
            )
        series.append((name, parse_load(flag, values)))
    return series


def parse_requirements(flag: str, texts: Iterable[str] | None) -> list["RequirementChange"]:
    from gridclear.v1.auction_pb2 import RequirementChange

    return [RequirementChange(id=name, mw=mw) for name, mw in parse_named_series(flag, texts)]
