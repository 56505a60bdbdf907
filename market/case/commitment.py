"""The unit-commitment data of a case's generators, as columns."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridclear.market.case.columns import Flags, Floats, ReadOnly, column
from gridclear.v1 import case_pb2 as pb


@dataclass(frozen=True, eq=False)
class Commitment(ReadOnly):
    """The generators, then the customers. An optional field that is not set is infinite."""

    decided: Flags  # whether it is committable: the market starts and stops it
    min_up_hours: Floats
    min_down_hours: Floats
    startup_limit_mw: Floats
    shutdown_limit_mw: Floats
    initially_on: Flags
    initial_hours: Floats
    start_minutes: Floats

    @classmethod
    def from_message(cls, case: pb.Case) -> Self:
        rows = [i for i, unit in enumerate(case.generators) if unit.HasField("commitment")]
        rules = [case.generators[i].commitment for i in rows]
        decided = np.zeros(len(case.generators) + len(case.customers), dtype=bool)
        decided[rows] = True

        def by_unit(name: str, default: float | None = None) -> Floats:
            values = np.full(len(decided), default or 0.0)
            values[rows] = column(rules, name, default)
            return values

        return cls(
            decided=decided,
            min_up_hours=by_unit("min_up_hours"),
            min_down_hours=by_unit("min_down_hours"),
            startup_limit_mw=by_unit("startup_limit_mw", math.inf),
            shutdown_limit_mw=by_unit("shutdown_limit_mw", math.inf),
            initially_on=by_unit("initially_on") > 0,
            initial_hours=by_unit("initial_hours", math.inf),
            start_minutes=by_unit("start_minutes", math.inf),
        )
