"""When a search has stalled: it has long gone without a gain, for the time that it has run."""

import math
from dataclasses import dataclass

_LONGER = 1.5


@dataclass
class Gains:
    """When a cost last fell, counted in generations."""

    age: int = 0
    improved_at: int = 0
    best: float = math.inf

    def note(self, cost: float, least_gain: float) -> None:
        """Counts a generation that has ended at this cost."""
        self.age += 1
        if cost < self.best - least_gain:
            self.best = cost
            self.improved_at = self.age

    def has_stalled(self, patience: int) -> bool:
        """After half as long again as the last gain took, and `patience` generations more."""
        return self.age >= _LONGER * self.improved_at + patience
