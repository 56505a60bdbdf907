"""The flags that change an auction's network, before its gate or in a re-dispatch."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridclear.service.cli.flags.arguments import parse_load, parse_named_series, parse_withdrawals
from gridclear.service.cli.flags.sets import flag_set

if TYPE_CHECKING:
    from gridclear.v1.auction_pb2 import GridChanges

Texts = list[str] | None


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Grid")


_FLAGS = {
    "bus_load": Annotated[
        Texts, _option("A bus's own load in MW: one value, or one a period.", "BUS=MW,...")
    ],
    "line_outage": Annotated[Texts, _option("Take a line out of service.", "LINE[@PERIODS]")],
    "line_in_service": Annotated[Texts, _option("Put a line back in service.", "LINE[@PERIODS]")],
    "line_rating": Annotated[
        Texts,
        _option(
            "A line's limit and optional emergency limit in MW; LINE=own restores both.",
            "LINE[@PERIODS]=MW[/MW]",
        ),
    ],
    "link_min": Annotated[
        Texts, _option("A link's minimum flow in MW, often negative.", "LINK=MW,...")
    ],
    "link_max": Annotated[Texts, _option("A link's maximum flow in MW.", "LINK=MW,...")],
    "grid_file": Annotated[
        Path | None, _option("Read such changes from a GridChanges message in JSON.", "FILE")
    ],
}


def _add_rating(grid: "GridChanges", text: str) -> None:
    from gridclear.market import InvalidInputError

    flag = "--line-rating"
    place, _, values = text.rpartition("=")
    restore = values.strip().lower() == "own"
    limits = [] if restore else values.split("/")
    lists = [limit for limit in limits if "," in limit or len(limit.split()) > 1]
    if not place or len(limits) > 2 or lists:
        problem = f"{text[:60]!r} is not of the form B7@14-18=60, B7=60/75 or B7=own"
        raise InvalidInputError.at(flag, problem)
    [line] = parse_withdrawals(flag, [place])
    change = grid.line_ratings.add(line=line.unit, periods=line.periods, restore=restore)
    for name, limit in zip(("limit_mw", "emergency_limit_mw"), limits, strict=False):
        setattr(change, name, parse_load(flag, limit)[0])


def _changes(**given: Any) -> "GridChanges":
    from gridclear.market.formats import read_message
    from gridclear.v1.auction_pb2 import GridChanges

    grid = read_message(given["grid_file"], GridChanges()) if given["grid_file"] else GridChanges()
    for bus, load_mw in parse_named_series("--bus-load", given["bus_load"]):
        grid.bus_loads.add(bus=bus, load_mw=load_mw)
    # Returns come first, so that one command can move an outage.
    for line in parse_withdrawals("--line-in-service", given["line_in_service"]):
        grid.line_outages.add(line=line.unit, periods=line.periods, in_service=True)
    for line in parse_withdrawals("--line-outage", given["line_outage"]):
        grid.line_outages.add(line=line.unit, periods=line.periods)
    for text in given["line_rating"] or ():
        _add_rating(grid, text)
    for link, min_mw in parse_named_series("--link-min", given["link_min"]):
        grid.link_capacities.add(link=link, min_mw=min_mw)
    for link, max_mw in parse_named_series("--link-max", given["link_max"]):
        grid.link_capacities.add(link=link, max_mw=max_mw)
    return grid


changes_grid = flag_set("grid", {name: (flag, None) for name, flag in _FLAGS.items()}, _changes)
