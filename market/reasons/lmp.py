"""LMP decomposition: splits a bus's price into an energy component and congestion components.

Each binding line adds its shadow price times its PTDF, as in `calculate_LMP` of Egret's
egret/data/ptdf_utils.py. The reference here is a slack distributed over the island's fixed demand,
so the energy component is the island's load-weighted LMP.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gridclear.market.audit.balance import bus_demand_mw
from gridclear.market.audit.dispatch import FullDispatch, complete, read_dispatch, read_lmps
from gridclear.market.case import Case, Flags, Floats
from gridclear.market.case.network import Network
from gridclear.market.errors import InvalidInputError
from gridclear.market.reasons.tolerances import MW_TOLERANCE, PRICE_TOLERANCE
from gridclear.market.results.writing import demand_weights, load_weighted_price
from gridclear.v1 import result_pb2 as pb

if TYPE_CHECKING:
    from gridclear.market.audit.power_flow import PowerFlow

_PTDF_TOLERANCE = 1e-9


def decompose_lmp(
    case: Case, network: Network, result: pb.Result, bus: int, t: int
) -> pb.BusExplanation:
    from gridclear.market.audit.power_flow import PowerFlow

    dispatch = complete(case, read_dispatch(case, result))
    lmps = read_lmps(case, result)[:, t]
    grid = PowerFlow(network, t)
    island = grid.island == grid.island[bus]
    demand_mw = bus_demand_mw(case, case.losses.loss_mw(dispatch.mw))[island, t, None]
    [energy_price] = load_weighted_price(lmps[island, None], demand_mw)
    transfer_mw = np.zeros(len(lmps))
    transfer_mw[island] = demand_weights(demand_mw)[:, 0]
    transfer_mw[bus] -= 1.0
    parts = sorted(_congestion(grid, result, t, transfer_mw), key=lambda part: -abs(part.price))
    other_price = lmps[bus] - energy_price - sum(part.price for part in parts)
    scale = max(np.abs(lmps[island]).max(), *(abs(part.price) for part in parts), 0.0)
    return pb.BusExplanation(
        bus=network.bus_ids[bus],
        period=t + 1,
        price=lmps[bus],
        energy_price=energy_price,
        lines=parts,
        other_price=other_price if abs(other_price) > PRICE_TOLERANCE * scale else 0.0,
        notes=_notes(network, dispatch, lmps, island, bus, t),
    )


def _congestion(
    grid: "PowerFlow", result: pb.Result, t: int, transfer_mw: Floats
) -> Iterator[pb.LinePart]:
    rows = {line: k for k, line in enumerate(grid.network.line_ids) if grid.in_service[k]}
    line_ptdf = grid.transfer_flows(transfer_mw)
    for k, binding in enumerate(result.binding_lines):
        if binding.period != t + 1:
            continue
        for name in filter(None, (binding.line or "?", binding.contingency)):
            if name not in rows:
                problem = f"no line {name!r} is in service in period {t + 1}"
                raise InvalidInputError.at(f"binding_lines[{k}]", problem)
        ptdf = line_ptdf[rows[binding.line]]
        after = ""
        if binding.contingency:
            outage = rows[binding.contingency]
            after = f" after the loss of {binding.contingency}"
            [(_, lodf)] = grid.lodf(np.array([outage]))
            ptdf += lodf[rows[binding.line], 0] * line_ptdf[outage]
        ptdf *= _direction(grid.network, rows[binding.line], binding)
        if abs(ptdf) > _PTDF_TOLERANCE:
            price = binding.shadow_price * ptdf
            if _angle_side(grid.network, rows[binding.line], binding):
                after = ", by its angle limit"
            yield pb.LinePart(
                line=binding.line,
                contingency=binding.contingency,
                shadow_price=binding.shadow_price,
                shift_factor=ptdf,
                price=price,
                message=f"Line {binding.line} {'adds' if price > 0 else 'takes off'} "
                f"{abs(price):.6g}: it is full at {abs(binding.mw):.6g} MW{after}, with a shadow "
                f"price of {binding.shadow_price:.6g}, and a MW of demand moved here "
                f"{'loads' if price > 0 else 'relieves'} it by {abs(ptdf):.6g} MW.",
            )


def _direction(network: Network, line: int, binding: pb.BindingLine) -> float:
    """1 if the binding limit is an upper limit on the flow, and -1 if it is a lower one."""
    if (side := _angle_side(network, line, binding)) is not None:
        return side * float(np.sign(network.reactance[line]))
    # The sign of a flow on a limit of 0 MW is that of its zero.
    return float(np.copysign(1.0, binding.mw))


def _angle_side(network: Network, line: int, binding: pb.BindingLine) -> int | None:
    """1 at the line's greatest angle, -1 at its least, and None at its rating."""
    if binding.contingency or abs(binding.mw) >= network.limit_mw[line, binding.period - 1]:
        return None
    degrees = np.degrees(binding.mw * network.reactance[line] / network.base_mva)
    degrees += network.shift_degrees[line]
    below = degrees - network.min_angle_degrees[line]
    above = network.max_angle_degrees[line] - degrees
    if min(below, above) == np.inf:
        return None
    return 1 if above <= below else -1


def _notes(
    network: Network, dispatch: FullDispatch, lmps: Floats, island: Flags, bus: int, t: int
) -> Iterator[str]:
    if (mw := dispatch.unserved_mw[bus, t]) > MW_TOLERANCE:
        yield f"{mw:.6g} MW of its demand is left unserved."
    if (mw := dispatch.surplus_mw[bus, t]) > MW_TOLERANCE:
        yield f"It takes {mw:.6g} MW of surplus."
    for k in np.flatnonzero(island[network.link_from_bus] != island[network.link_to_bus]).tolist():
        mw = dispatch.link_mw[k, t]
        ends = [network.link_from_bus[k], network.link_to_bus[k]]
        near, far = ends if island[ends[0]] else ends[::-1]
        link = f"Link {network.link_ids[k]}"
        there = network.bus_ids[far]
        if np.isclose(lmps[near], lmps[far], rtol=PRICE_TOLERANCE, atol=PRICE_TOLERANCE):
            yield f"{link} couples {network.bus_ids[near]} to the same price at {there}."
        else:
            direction = "to" if (mw > 0) == (near == ends[0]) else "from"
            margin_mw = min(mw - network.link_min_mw[k, t], network.link_max_mw[k, t] - mw)
            state = "is at its limit of" if margin_mw <= MW_TOLERANCE else "carries"
            flow = f"{abs(mw):.6g} MW {direction} {there}"
            yield f"{link} {state} {flow}, where the price is {lmps[far]:.6g}."
