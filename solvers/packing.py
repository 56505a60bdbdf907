"""Turns a case into the `Problem` that a solver sees, without its name or its order.

The kinds of unit and the shared constraints are listed here, and nowhere else.
"""

import numpy as np

from gridclear.market.case import Case
from gridclear.solvers.constraints.balance import balance
from gridclear.solvers.constraints.emission_cap import emission_cap
from gridclear.solvers.constraints.lines import lines
from gridclear.solvers.constraints.reserve import demand_curves, firm_requirements, spinning_reserve
from gridclear.solvers.constraints.shedding import shedding
from gridclear.solvers.model.packer import Packer
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.shared import Shared
from gridclear.solvers.reserves.products import with_products
from gridclear.solvers.units.always_on import AlwaysOn
from gridclear.solvers.units.committable import Committable
from gridclear.solvers.units.imbalance import Imbalance
from gridclear.solvers.units.link import Link
from gridclear.solvers.units.storage import Storage

KINDS = (AlwaysOn, Committable, Storage, Link, Imbalance)
_CONSTRAINTS = (
    balance,
    spinning_reserve,
    firm_requirements,
    demand_curves,
    emission_cap,
    shedding,
    lines,
)


def pack(case: Case) -> Problem:
    """In an infeasible case, limits may cross (`lo > hi`) and an order may have no segment."""
    packer = Packer(case)
    kinds = tuple(packed for kind in KINDS if (packed := kind.pack(case, packer)))
    units = np.concatenate(packer.units)

    losses = case.losses
    with_account = np.flatnonzero(units["account"] >= 0)
    column = with_account[np.argsort(units["account"][with_account])][losses.units]
    units["b0"][column] = losses.b0
    curved = np.flatnonzero(losses.b.any(axis=1))
    curved = curved[np.argsort(column[curved])]
    problem = Problem(
        segments=packer.segments,
        order_start=packer.order_start,
        order_at=np.ascontiguousarray(np.hstack(packer.order_at)),
        unit_periods=np.ascontiguousarray(np.hstack(packer.unit_periods)),
        units=units,
        kinds=kinds,
        shared=Shared(
            packer.grid.layout, filter(None, (block(case, packer.grid) for block in _CONSTRAINTS))
        ),
        lossy=column[curved],
        b=np.ascontiguousarray(losses.b[np.ix_(curved, curved)]),
        emission_price=case.emission_price,
        hours=case.period_hours,
        ids=tuple(packer.ids),
        grid=packer.grid,
        off_order=packer.off,
        holds_products=np.zeros((case.periods, len(units)), dtype=bool),
    )
    return with_products(case, problem) if case.reserves.product_ids else problem
