"""Sorts the blocks into ladders: by falling margin, each as far as its holder's ramp allows."""

from typing import Any

import numpy as np

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.ladders import SIDES, STEP, Ladders
from gridclear.solvers.model.segments import Records
from gridclear.solvers.reserves.offers import ladder_of
from gridclear.solvers.run.jit import kernel


def ladders_of(blocks: Records, margins: Floats, unit_periods: int) -> Ladders:
    ladder = ladder_of(blocks)
    gaining = np.flatnonzero((margins > 0) & (blocks["mw"] > 0))
    gaining = gaining[np.lexsort((-margins[gaining], ladder[gaining]))]
    steps = np.zeros(len(gaining), STEP)
    steps["block"] = gaining
    steps["margin"] = margins[gaining]
    steps["to_mw"] = blocks["mw"][gaining]
    for name in ("product", "edge_mw", "price", "spinning"):
        steps[name] = blocks[name][gaining]
    fill_ladders(steps, ladder, blocks["reach_mw"].copy())
    steps = steps[steps["to_mw"] > steps["from_mw"]]
    counts = np.bincount(ladder[steps["block"]], minlength=SIDES * unit_periods)
    return Ladders(steps, np.append(0, counts.cumsum()))


def _example() -> tuple[Any, ...]:
    return np.zeros(1, STEP), np.zeros(1, np.int64), np.zeros(1)


@kernel(_example)
def fill_ladders(steps: Records, ladder: Ints, left_mw: Floats) -> None:
    """Each step comes with its size in `to_mw`. `ladder` and `left_mw`, the reach, are by block."""
    for k in range(len(steps)):
        step = steps[k]
        end = step.block
        mw = step.to_mw
        while end < len(ladder) and ladder[end] == ladder[step.block]:
            mw = min(mw, left_mw[end])
            end += 1
        for block in range(step.block, end):
            left_mw[block] -= mw
        if k and ladder[steps[k - 1].block] == ladder[step.block]:
            before = steps[k - 1]
            step.from_mw = before.to_mw
            step.earned = before.earned + before.margin * (before.to_mw - before.from_mw)
        step.to_mw = step.from_mw + mw
