"""A case in a few words: its size, and which parts of the model it uses."""

from typing import Any

import numpy as np

from gridclear.market.case import Case


def outline(case: Case) -> dict[str, Any]:
    units, book = case.units, case.book
    ramps = np.concatenate([units.ramp_up_mw_per_hour, units.ramp_down_mw_per_hour])
    *_, valve_amplitude, _, _ = book.curves.T
    features = {
        "blocks": len(book.blocks),
        "valve points": valve_amplitude.any(),
        "fuels": (np.diff(book.curve_start) > 1).any(),
        "zones": any(units.zones_mw),
        "ramps": np.isfinite(ramps).any(),
        "losses": len(case.losses.units) or case.losses.b00,
        "reserve": case.reserve_mw.any(),
        "emission": units.emission.any(),
    }
    return {
        "name": case.name,
        "description": case.description,
        "periods": case.periods,
        "period_minutes": case.period_minutes,
        "generators": units.generators,
        "customers": len(units.ids) - units.generators,
        "features": [name for name, used in features.items() if used],
    }
