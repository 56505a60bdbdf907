"""Says in market terms why a unit runs where it does, and why a bus has its price."""

from collections.abc import Sequence

from gridclear.market.audit.dispatch import complete, read_dispatch, read_lmps
from gridclear.market.case import Case
from gridclear.market.checks.fields import unknown
from gridclear.market.errors import InvalidInputError
from gridclear.market.reasons.commitment import CommitmentReasons
from gridclear.market.reasons.lmp import decompose_lmp
from gridclear.market.reasons.output import OutputReasons
from gridclear.market.reasons.reserve_offers import UnawardedOffers
from gridclear.market.reasons.reserves import UnitAwards
from gridclear.market.reasons.storage import StorageReasons
from gridclear.market.settlement import unit_prices
from gridclear.v1 import result_pb2 as pb


def explain(case: Case, result: pb.Result, unit_id: str, period: int) -> pb.Explanation:
    """Explain why a generator, customer or storage unit is dispatched as it is in one period.

    Args:
        case: The case that was cleared.
        result: Its result.
        unit_id: Id of the unit.
        period: The period, from 1.

    Returns:
        The unit's power, the price that it faces, and the reasons, with the main one first.

    Raises:
        InvalidInputError: There is no such unit or period, or the result does not match the case.
    """
    i, t = _find(case, "unit", unit_id, case.units.ids + case.stores.ids, period)
    dispatch = complete(case, read_dispatch(case, result))
    lmps = read_lmps(case, result)
    awards = UnitAwards(case, result, dispatch, i)
    if (k := i - len(case.units.ids)) >= 0:
        storage = StorageReasons(case, k, dispatch.storage_mw, lmps[case.stores.bus[k]])
        mw = storage.mw[t]
        price = storage.prices[t]
        reasons = storage.reasons(t, awards)
    else:
        mw = dispatch.mw[i, t]
        price = float(unit_prices(case, dispatch.mw, lmps)[i, t])
        unit_period = case, result, dispatch, lmps, i, t, price, awards
        if case.book.order_at[i, t] < 0:
            text = f"It has no {'offer' if i < case.units.generators else 'bid'} in this period."
            reasons = [pb.Reason(kind=pb.REASON_KIND_OFF, message=text)]
        elif dispatch.on[i, t]:
            reasons = _if_shed(result, unit_id, t)
            reasons += CommitmentReasons(*unit_period).why_on_at_a_loss()
            reasons += OutputReasons(*unit_period).reasons()
        else:
            reasons = CommitmentReasons(*unit_period).why_off()
            reasons += [held.reason(holds_back=False) for held in awards.holdings(t)]
    reasons += UnawardedOffers(case, dispatch, awards, i, t).reasons()
    return pb.Explanation(unit=unit_id, period=period, mw=mw, price=price, reasons=reasons)


def _if_shed(result: pb.Result, unit_id: str, t: int) -> list[pb.Reason]:
    return [
        pb.Reason(
            kind=pb.REASON_KIND_SHED,
            message=f"{buyer.unserved_mw[t]:.6g} MW of its minimum cannot be supplied and are "
            f"shed. It pays for the {buyer.mw[t] - buyer.unserved_mw[t]:.6g} MW that it is served.",
        )
        for buyer in result.customers
        if buyer.id == unit_id and any(buyer.unserved_mw[t : t + 1])
    ]


def explain_bus(case: Case, result: pb.Result, bus: str, period: int) -> pb.BusExplanation:
    """Split a bus's locational marginal price (LMP) into its energy and congestion components.

    Args:
        case: The case that was cleared.
        result: Its result.
        bus: Id of the bus.
        period: The period, from 1.

    Returns:
        The LMP, its energy component, and a congestion component for each binding line.

    Raises:
        InvalidInputError: The case has no network, there is no such bus or period, or the result
            does not match the case.
    """
    if case.network is None:
        raise InvalidInputError.at("bus", f"there is no bus {bus!r}; the case has no network")
    k, t = _find(case, "bus", bus, case.network.bus_ids, period)
    return decompose_lmp(case, case.network, result, k, t)


def _find(case: Case, kind: str, name: str, ids: Sequence[str], period: int) -> tuple[int, int]:
    if name not in ids:
        raise InvalidInputError.at(kind, unknown(kind, name, ids))
    if not 1 <= period <= case.periods:
        raise InvalidInputError.at("period", f"{period} is not from 1 to {case.periods}")
    return ids.index(name), period - 1
