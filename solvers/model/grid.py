"""DC power flow and power transfer distribution factors (PTDF): the flows that injections cause.

With incidence A and susceptance B, the angles solve AᵀBA·θ = power + AᵀB·shift, and the lines carry
B·(A·θ − shift). That matrix is factored once for each set of lines in service, by LU since a
reactance may be negative. A PTDF row is formed only for the few lines that are asked for.

Source: MATPOWER's `lib/makePTDF.m`.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from gridclear.market.case import Case, Flags, Floats, Ints
from gridclear.market.case.network import Network
from gridclear.solvers.model.shared import Layout, Totals

# The diagonal is the pivot unless it is under this share of its column, which keeps LU sparse.
_PIVOT_THRESHOLD = 0.01


def by_id(ids: tuple[str, ...]) -> Ints:
    """The rows of a case in the solver's order, which the order of the input does not change."""
    return np.array(sorted(range(len(ids)), key=ids.__getitem__), dtype=np.int64)


class Grid:
    """The buses of a case, sorted by id. Without a network there is one."""

    def __init__(self, case: Case) -> None:
        self.network = network = case.network
        self.buses = by_id(network.bus_ids) if network else np.zeros(1, np.int64)
        self.place = np.argsort(self.buses)  # of each of the case's buses
        self._meters: dict[str, int] = {}
        self.requirements = by_id(case.reserves.requirement_ids)  # their rows in the case
        self.requirement_ids = sorted(case.reserves.requirement_ids)
        self.loss_share = network.load_share[self.buses] if network else np.ones(1)
        self.load_mw = np.outer(case.load_mw + case.losses.b00, self.loss_share)
        self.topologies: list[Topology] = []
        self.island = np.zeros(self.load_mw.shape, np.int64)  # by period and bus
        if network:
            self.load_mw += network.load_mw[self.buses].T
            lines = by_id(network.line_ids)
            periods = dict[bytes, list[int]]()
            for t in range(case.periods):
                periods.setdefault(network.in_service[:, t].tobytes(), []).append(t)
            for times in periods.values():
                serving = lines[network.in_service[lines, times[0]]]
                self.topologies.append(Topology(network, self.place, serving, np.array(times)))
                self.island[times] = self.topologies[-1].island

    @property
    def layout(self) -> Layout:
        return Layout(len(self.load_mw), len(self.buses), len(self._meters), len(self.requirements))

    def meter(self, name: str) -> int:
        """The node of a meter. It is added when first named, which must be by a kind of unit."""
        return self._meters.setdefault(name, len(self.buses) + len(self._meters))

    def net_mw(self, totals: Totals) -> Floats:
        """What leaves each bus on its lines, by period and bus."""
        power_mw = totals.power[:, : len(self.buses)]
        return np.asarray(power_mw - self.load_mw - np.outer(totals.loss, self.loss_share))

    def bus_ids(self, buses: Ints) -> list[str]:
        return [self.network.bus_ids[k] for k in self.buses[buses]] if self.network else []


class Topology:
    """The lines in service in some periods. `lines` are their rows in the case."""

    def __init__(self, network: Network, place: Ints, lines: Ints, periods: Ints) -> None:
        self.lines = lines
        self.periods = periods
        self._ends = place[network.from_bus[lines]], place[network.to_bus[lines]]
        self._links = sparse.csr_array((np.ones(len(lines)), self._ends), (len(place),) * 2)
        self.island: Ints = csgraph.connected_components(self._links, directed=False)[1].astype(
            np.int64
        )
        # The first bus of each island is its angle reference.
        self._reference_buses = np.unique(self.island, return_index=True)[1]
        self._free = np.delete(np.arange(len(place)), self._reference_buses)
        signs = np.repeat([1.0, -1.0], len(lines))
        rows = np.tile(np.arange(len(lines)), 2)
        incidence = sparse.csr_array(
            (signs, (rows, np.hstack(self._ends))), (len(lines), len(place))
        )
        susceptance = network.base_mva / network.reactance[lines]
        self._incidence = incidence[:, self._free]
        self._weighted = sparse.csr_array(sparse.diags_array(susceptance) @ self._incidence)
        self._shifted_mw = susceptance * np.radians(network.shift_degrees[lines])

    @cached_property
    def _factors(self) -> Any:
        matrix = sparse.csc_array(self._incidence.T @ self._weighted)
        return splu(
            matrix, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, relax=1, options={"SymmetricMode": True}
        )

    def _angles(self, power_mw: Floats) -> Floats:
        """A second solve restores the digits that a very short line costs the first."""
        angles = self._factors.solve(power_mw)
        rest_mw = power_mw - self._incidence.T @ (self._weighted @ angles)
        return np.asarray(angles + self._factors.solve(rest_mw))

    def flows_mw(self, net_mw: Floats) -> Floats:
        """By line and period, for what leaves each bus, by period and bus."""
        power_mw = net_mw.T[self._free] + (self._incidence.T @ self._shifted_mw)[:, None]
        return np.asarray(self._weighted @ self._angles(power_mw) - self._shifted_mw[:, None])

    def ptdf(self, weights: sparse.csr_array) -> Floats:
        """What each weighted sum of the flows gains from a MW that enters at each bus."""
        factors = np.zeros((weights.shape[0], len(self.island)))
        factors[:, self._free] = self._angles((weights @ self._weighted).toarray().T).T
        return factors

    def transfer_ptdf(self, lines: Ints) -> Floats:
        """What every line carries of a MW sent between the two ends of each of `lines`."""
        return np.asarray(self._weighted @ self._factors.solve(self._incidence[lines].toarray().T))

    def transfer_ptdf_block(self, lines: Ints, between_ends_of: Ints) -> Floats:
        """Some rows and columns of `transfer_ptdf`, for few rows."""
        angles = self._angles(self._weighted[lines].toarray().T)
        return np.asarray((self._incidence[between_ends_of] @ angles).T)

    def bridges(self) -> Flags:
        """The lines whose loss would split an island: those of a spanning tree on no cycle."""
        count = len(self.island)
        start, end = self._ends
        # One more node joins the islands, so that a single walk visits them all.
        ends = (
            np.append(start, np.full(len(self._reference_buses), count)),
            np.append(end, self._reference_buses),
        )
        graph = sparse.csr_array((np.ones(len(ends[0])), ends), (count + 1,) * 2)
        order, parent = csgraph.breadth_first_order(graph, count, directed=False)
        child = np.where(parent[end] == start, end, np.where(parent[start] == end, start, -1))
        tree = np.zeros(len(start), dtype=bool)
        tree[np.unique(child, return_index=True)[1]] = True
        tree &= child >= 0
        # Each other line marks both its ends. The marks below a bridge cancel.
        marks = np.random.default_rng(0).integers(1, 2**63, int((~tree).sum()))
        crossing = np.zeros(count + 1, np.int64)
        np.bitwise_xor.at(crossing, np.append(start[~tree], end[~tree]), np.tile(marks, 2))
        below = crossing.tolist()
        parents = parent.tolist()
        for node in order[:0:-1].tolist():
            below[parents[node]] ^= below[node]
        return np.asarray(tree & (np.array(below)[child] == 0))
