"""SciPy's differential evolution on a one-period case, vectorised, with its balance repaired."""

import time

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import differential_evolution

from gridclear import Case
from gridclear.solvers.packing import pack


def solve(case: Case, seconds: float) -> float | None:
    """The best welfare over the restarts that fit in the time."""
    problem = pack(case)
    lo, hi = problem.lo[0], problem.hi[0]
    widest_first, size = np.argsort(lo - hi), max(60, 2 * len(lo))
    # Each member of the population is priced as one period of a longer problem.
    message = case.to_message()
    message.periods = size
    many = pack(Case.from_message(message))

    def cost(members: NDArray[np.float64]) -> NDArray[np.float64]:
        mw = members.T.copy()
        for _ in range(6 if len(problem.lossy) else 1):
            surplus = many.surplus_mw(mw)[:, None]
            room = np.where(surplus > 0, mw - lo, hi - mw)[:, widest_first]
            taken = np.clip(np.abs(surplus) - (room.cumsum(axis=1) - room), 0.0, room)
            mw[:, widest_first] -= np.sign(surplus) * taken
        return np.asarray(
            np.minimum(many.rates(mw)[0], 1e9).sum(axis=1) + 1e5 * np.abs(many.surplus_mw(mw))
        )

    rng, best, end = np.random.default_rng(0), np.inf, time.perf_counter() + seconds
    while time.perf_counter() < end:
        found = differential_evolution(
            cost,
            list(zip(lo, hi, strict=True)),
            strategy="rand1bin",
            maxiter=10**9,
            tol=1e-9,
            mutation=(0.4, 0.9),
            recombination=0.3,
            rng=rng,
            callback=lambda intermediate_result: time.perf_counter() > end,
            polish=False,
            init=rng.uniform(lo, hi, (size, len(lo))),
            updating="deferred",
            vectorized=True,
        )
        best = min(best, found.fun)
    return -best * problem.hours if best < 1e9 else None
