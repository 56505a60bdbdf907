"""A solver of your own. Run it with

GRIDCLEAR_PLUGINS=examples/annealing.py gridclear compare ed13-valve --solvers annealing,de
"""

import math
from collections.abc import Generator

import numpy as np
from numpy.typing import NDArray

from gridclear.solvers import Search, Trial, register_solver


def anneal(search: Search) -> Generator[NDArray[np.float64], Trial, None]:
    """Simulated annealing that redraws one unit in one period."""
    random, heat = search.random, search.parameters["heat"]
    current = yield random.uniform(search.lower_mw, search.upper_mw)
    while True:
        mw = current.mw.copy()
        cell = tuple(random.integers(mw.shape))
        mw[cell] = random.uniform(search.lower_mw[cell], search.upper_mw[cell])
        trial = yield mw
        slack = -heat * math.log(1 - random.random())
        if trial.rank < (current.violation, current.cost + slack):
            current = trial
        heat *= search.parameters["cooling"]


register_solver("annealing", anneal, heat=100, cooling=0.999)
