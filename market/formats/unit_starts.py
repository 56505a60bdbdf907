"""The start-up columns of a table of units, as papers on unit commitment print them."""

from collections.abc import Mapping

from gridclear.market.formats.table import Table
from gridclear.v1 import case_pb2 as pb

RULES = ("min_up_hours", "min_down_hours", "startup_limit_mw", "shutdown_limit_mw")
STARTS = (
    *RULES,
    *("startup_cost", "cold_start_cost", "cold_start_hours", "shutdown_cost", "initial_status"),
)


def read_starts(
    table: Table, r: int, given: Mapping[str, float], case: pb.Case, period_hours: float
) -> dict[str, str]:
    """Lets the market start and stop the case's last unit. Gives the column of each field set."""
    k, unit, offer = len(case.generators) - 1, case.generators[-1], case.offers[-1]
    unit.commitment.SetInParent()
    columns = {f"generators[{k}].commitment.{name}": name for name in RULES}
    for name in given.keys() & RULES:
        setattr(unit.commitment, name, given[name])
    if (status := given.get("initial_status")) == 0:
        table.fault(r, "initial_status", "must be the hours on, such as 8, or off, such as -5")
    elif status:
        unit.commitment.initial_hours = abs(status)
        columns[f"generators[{k}].commitment.initial_hours"] = "initial_status"
    unit.commitment.initially_on = (status or unit.initial_mw) > 0
    if given.get("shutdown_cost"):
        table.fault(r, "shutdown_cost", "must be 0, as a stop has no cost; add it to the start's")
    costs = [name for name in ("startup_cost", "cold_start_cost") if name in given]
    if len({given[name] for name in costs}) == 1:
        del costs[1:]
    for entry, name in enumerate(costs):
        offer.startup_costs.add(cost=given[name])
        columns[f"offers[{k}].startup_costs[{entry}]"] = name
    if len(costs) == 2:
        if given.get("cold_start_hours", -1) < 0:
            problem = "a hot and a cold start cost need the cold start hours, of 0 or more"
            table.fault(r, "cold_start_hours", problem)
        # A start is hot for the down time and the cold start hours, both included.
        hot_hours = given.get("min_down_hours", 0) + given.get("cold_start_hours", 0)
        offer.startup_costs[1].after_hours = hot_hours + period_hours
    return columns
