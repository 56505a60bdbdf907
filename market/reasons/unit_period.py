"""One generator or customer in one period of a result."""

from dataclasses import dataclass

from gridclear.market.audit.dispatch import FullDispatch
from gridclear.market.case import Case, Floats
from gridclear.market.reasons.reserves import UnitAwards
from gridclear.v1.result_pb2 import Result


@dataclass(frozen=True)
class UnitPeriod:
    """Unit `i` in period `t`, in which it has an order and faces `price`."""

    case: Case
    result: Result
    dispatch: FullDispatch
    lmps: Floats  # (bus, period)
    i: int
    t: int
    price: float
    awards: UnitAwards

    @property
    def mw(self) -> float:
        return float(self.dispatch.mw[self.i, self.t])

    @property
    def order(self) -> int:
        return int(self.case.book.order_at[self.i, self.t])

    @property
    def min_mw(self) -> float:
        return float(self.case.book.min_mw[self.order])

    @property
    def max_mw(self) -> float:
        return float(self.case.book.max_mw[self.order])

    def reserve_price(self, t: int) -> float:
        return self.result.reserve_prices[t] if t < len(self.result.reserve_prices) else 0.0
