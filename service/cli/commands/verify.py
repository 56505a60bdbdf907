"""`gridclear verify`."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridclear.service.cli.failures import EXIT_INFEASIBLE
from gridclear.service.cli.flags.reading import CaseArgument, Reader, reads_files
from gridclear.service.cli.output.tables import print_facts, say
from gridclear.service.cli.output.writer import JsonFlag
from gridclear.service.formatting import counted, number_text, period_ranges

if TYPE_CHECKING:
    from gridclear.market import Audit

_MAX_LISTED = 20


@reads_files
def verify(
    source: CaseArgument,
    schedule: Annotated[
        Path,
        typer.Argument(
            metavar="SCHEDULE", help="A result as JSON, or a table of unit, period and mw."
        ),
    ],
    tolerance: Annotated[
        float,
        typer.Option(
            metavar="MW", help="Largest excess over a limit that is not a violation, in MW."
        ),
    ] = 1e-6,
    as_json: JsonFlag = False,
    *,
    reader: Reader,
) -> None:
    """Audit anyone's schedule and recompute its totals. Exits with 3 on a violation."""
    from gridclear import market
    from gridclear.market.formats.output.schedules import TOTALS

    if not 0 <= tolerance < math.inf:
        raise market.InvalidInputError.at("--tolerance", "must be a finite number from 0 up")
    case = reader.case(source)
    result, stated = reader.schedule(schedule, case)
    audit = market.verify(case, result, tolerance)
    totals = {name: getattr(audit, name) for name in (*TOTALS, "imbalance_cost")}
    misstated = {
        name: value
        for name, value in stated.items()
        if not math.isclose(value, totals[name], rel_tol=1e-9, abs_tol=0.005)
    }
    ids = case.reserves.requirement_ids
    shortage_mw = dict(zip(ids, audit.requirement_shortage_mw.tolist(), strict=True))
    (_print_json if as_json else _print_text)(audit, totals, misstated, shortage_mw)
    if not audit.feasible:
        raise typer.Exit(EXIT_INFEASIBLE)


def _print_json(
    audit: "Audit",
    totals: dict[str, float],
    misstated: dict[str, float],
    shortage_mw: dict[str, list[float]],
) -> None:
    document = {
        "feasible": audit.feasible,
        "violations": [violation._asdict() for violation in audit.violations],
        **totals,
        **{n: getattr(audit, n).tolist() for n in ("loss_mw", "unserved_mw", "surplus_mw")},
        "misstated": misstated,
        "reserve_shortage_mw": audit.reserve_shortage_mw.tolist(),
        "requirement_shortage_mw": shortage_mw,
        "startup_cost": float(audit.startup_cost.sum()),
        "shutdown_cost": float(audit.shutdown_cost.sum()),
        "skipped_contingencies": audit.skipped_bridges,
    }
    # Far beyond a unit's limits its emission overflows, and JSON has no word for that.
    finite = json.loads(json.dumps(document), parse_constant=lambda _: None)
    print(json.dumps(finite, indent=2))


def _print_text(
    audit: "Audit",
    totals: dict[str, float],
    misstated: dict[str, float],
    shortage_mw: dict[str, list[float]],
) -> None:
    count = counted(len(audit.violations), "violation")
    say("The schedule is feasible." if audit.feasible else f"The schedule has {count}.", "bold")
    _list_violations(audit)
    if skipped := len(audit.skipped_bridges):
        lines = counted(skipped, "line")
        say(f"Not checked: the loss of {lines} that would split an island; --json names them.")
    say("")
    say("Totals, recomputed", "bold")
    print_facts(
        (
            name.replace("_", " "),
            number_text(value)
            + (f", but stated as {number_text(misstated[name])}" if name in misstated else ""),
        )
        for name, value in totals.items()
        if value or name == "welfare" or name in misstated
    )
    for name, costs in (("start-up", audit.startup_cost), ("shut-down", audit.shutdown_cost)):
        if costs.any():
            print_facts([(f"{name} cost", f"{number_text(costs.sum())}, included in the cost")])
    for name, mw in shortage_mw.items():
        if periods := period_ranges(t for t, short_mw in enumerate(mw, 1) if short_mw):
            short = f"up to {number_text(max(mw))} MW short in period {periods}"
            say(f"The reserve requirement {name} is {short}.")


def _list_violations(audit: "Audit") -> None:
    """Of very many, the first of each rule, so that one broken rule cannot hide another."""
    rules = Counter(violation.rule for violation in audit.violations)
    seen = Counter[str]()
    many = rules.total() > _MAX_LISTED
    if many:
        say(f"  By rule: {', '.join(f'{rule} {count:,}' for rule, count in rules.most_common())}.")
    for violation in audit.violations:
        seen[violation.rule] += 1
        if not many or seen[violation.rule] <= _MAX_LISTED // len(rules):
            say(f"  {violation.message}")
    if many:
        say("These are the first of each rule; --json gives all.", "dim")


def register(app: typer.Typer) -> None:
    app.command()(verify)
