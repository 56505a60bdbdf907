"""Rules out most of each cell's range before HiGHS, which is slow on a valve point's arch.

Where brief sweeps stall, one cell is torn between two outputs. Each side then gets sweeps of its
own, and the windows are all that any side leaves.
"""

import numpy as np

from gridclear.solvers.model.run import Run
from gridclear.solvers.model.segments import Records
from gridclear.solvers.proof.sweeps import Sweeps

_NEAR = 2e-4  # within this share of the best cost, the windows are narrow enough


class Narrowing:
    def __init__(self, sweeps: Sweeps, run: Run, most_splits: int) -> None:
        self._open, self._ended = [sweeps], list[Sweeps]()
        self._run, self._splits_left = run, most_splits

    def step(self) -> bool:
        run, sweeps = self._run, self._open[0]
        if sweeps.step():
            del self._open[0]
            far = run.cost - sweeps.floor > _NEAR * abs(run.cost)
            sides = sweeps.sides() if far and self._splits_left else []
            self._splits_left -= bool(sides)
            self._open += sides
            self._ended += [] if sides else [sweeps]
        if (floor := min(side.floor for side in self._open + self._ended)) > run.floor:
            run.report(floor=floor)
        return run.gap_closed or not self._open

    def windows(self) -> Records:
        """Those that overlap are joined, since each border would cost HiGHS a binary."""
        every = np.concatenate([side.windows() for side in self._open + self._ended])
        joined: list[tuple[int, float, float]] = []
        for cell, lo, hi in np.sort(every, order=["cell", "lo"]).tolist():
            if joined and joined[-1][0] == cell and lo <= joined[-1][2]:
                _, lo, reached = joined.pop()
                hi = max(hi, reached)
            joined.append((cell, lo, hi))
        return np.array(joined, every.dtype)
