"""A new shared constraint or kind of unit needs only its own code and a line in `packing.py`."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from gridclear import Case, InvalidInputError, SolveOptions, clear, read_case
from gridclear.service.rules.timeline import laid_on
from gridclear.solvers import packing
from gridclear.solvers.bfde.model import build_model
from gridclear.solvers.model.on_off import OnOffKind
from gridclear.solvers.model.shared import Constraint, Rows
from gridclear.solvers.model.subproblem import COST, ON, POWER
from gridclear.solvers.units.always_on import AlwaysOn
from gridclear.v1 import solve_pb2 as pb
from tests.solvers.markets import market, mw_of, unit

PERIODS = 6
MAX_MW = 120.0


def one_unit_apart():
    """Five units with valve points. The last is alone at bus B, on a line with no limit."""
    message = laid_on(read_case("ded5-valve").to_message(), range(1, PERIODS + 1))
    message.network.buses.add(id="A", load_share=1)
    message.network.buses.add(id="B")
    message.network.lines.add(id="AB", from_bus="A", to_bus="B", reactance=1)
    for generator in message.generators:
        generator.bus = "A"
    message.generators[-1].bus = "B"
    return Case.from_message(message)


def export_limit(over_the_horizon):
    def constraint(case, grid):
        t = np.arange(PERIODS)
        row, period = (0 * t, np.array([-1])) if over_the_horizon else (t, t)
        entries = -np.ones(PERIODS), (row, grid.layout.power(t, 1))
        matrix = sparse.csr_array(entries, (len(period), grid.layout.size))
        return Constraint("exports", Rows(matrix, MAX_MW * matrix.sum(axis=1), period))

    return constraint


@pytest.mark.parametrize("over_the_horizon", [False, True])
def test_the_search_keeps_a_new_shared_constraint(over_the_horizon, monkeypatch):
    case = one_unit_apart()
    options = SolveOptions(solver="bfde", max_evaluations=20_000, parameters={"branching": 0})
    assert np.mean(clear(case, options).generators[-1].mw) > MAX_MW + 10
    monkeypatch.setattr(
        packing, "_CONSTRAINTS", (*packing._CONSTRAINTS, export_limit(over_the_horizon))
    )
    result = clear(case, options)
    assert (np.mean if over_the_horizon else np.max)(result.generators[-1].mw) <= MAX_MW + 1e-6
    # A search that cannot see the limit finds nothing feasible, and leaves a gap of about 15%.
    assert pb.STAGE_SEARCH in {point.stage for point in result.convergence}
    assert result.gap < 0.08


def test_a_row_over_the_horizon_gives_each_period_its_part_and_an_equal_share_of_the_slack(
    monkeypatch,
):
    monkeypatch.setattr(packing, "_CONSTRAINTS", (*packing._CONSTRAINTS, export_limit(True)))
    problem = packing.pack(one_unit_apart())
    around_mw = problem.lo.copy()
    around_mw[:, -1] = [110, 110, 110, 110, 110, 140]  # 30 MWh under the limit
    model = build_model(problem, None, around_mw)
    assert (-model.needs[:, 0]).tolist() == approx([115, 115, 115, 115, 115, 145])


def test_a_new_constraint_leaves_the_line_limits_in_force(monkeypatch):
    message = one_unit_apart().to_message()
    message.network.lines[0].limit_mw = MAX_MW / 2
    monkeypatch.setattr(packing, "_CONSTRAINTS", (*packing._CONSTRAINTS, export_limit(False)))
    result = clear(Case.from_message(message), SolveOptions(max_evaluations=1_000))
    assert max(result.generators[-1].mw) <= MAX_MW / 2 + 1e-6


def test_two_constraints_of_one_name_are_refused(monkeypatch):
    both = export_limit(False), export_limit(True)
    monkeypatch.setattr(packing, "_CONSTRAINTS", (*packing._CONSTRAINTS, *both))
    with pytest.raises(ValueError, match="need a name each"):
        packing.pack(one_unit_apart())


@dataclass(frozen=True, eq=False)
class Block(OnOffKind):
    """An all-or-nothing order: one fixed output in every period, or in none."""

    must: np.ndarray
    may: np.ndarray
    feature = "block orders"

    @classmethod
    def pack(cls, case, packer):
        columns, _, rows = packer.add_ordered(case, np.flatnonzero(case.commitment.decided))
        none = np.zeros((case.periods, len(rows)), dtype=bool)
        return cls(np.arange(columns.start, columns.stop), none, ~none)

    @staticmethod
    def kernels():
        return ()

    def write_rows(self, builder):
        cost = builder.base_cost[:, self.units].sum(axis=0)
        on = builder.add_columns(cost, self.must.any(axis=0), self.may.all(axis=0), integer=True)
        builder.make_committable(self.units, on, on, on)

    def _net_costs(self, pricing):
        own = pricing.unit_periods[:, self.units]
        cost = pricing.pieces["c0"][own["first"]] + pricing.pieces["c1"][own["first"]] * own["lo"]
        if_on = (cost + pricing.linear[:, self.units] * own["lo"]).sum(axis=0)
        barred = [self.must.any(axis=0), ~self.may.all(axis=0)]
        return np.where(barred, np.inf, [0 * if_on, if_on]), cost, own["lo"]

    def solve_pricing(self, pricing, units, paths, lower_bounds):
        net_costs, cost, mw = self._net_costs(pricing)
        on, asked = net_costs.argmin(axis=0), np.isin(self.units, units)
        paths[:, :, units] = 0
        for table, values in ((POWER, mw), (COST, cost), (ON, np.ones(mw.shape))):
            paths[table][:, self.units[asked]] = (values * on)[:, asked]
        lower_bounds[self.units[asked]] = net_costs.min(axis=0)[asked]
        return 1

    def reduced_costs(self, pricing, margin):
        net_costs = self._net_costs(pricing)[0]
        return np.repeat((net_costs - net_costs.min(axis=0))[:, None], len(self.must), axis=1)

    @property
    def must_be_on(self):
        return self.must

    def allows(self, on):
        return ((on == on[0]) & (self.must <= on) & (on <= self.may)).all(axis=0)

    def restricted(self, must, may=True):
        return replace(self, must=self.must | must, may=self.may & may)

    def fixed(self, problem, on, chosen=None):
        chosen = np.ones(len(self.units), dtype=bool) if chosen is None else chosen
        units, on = self.units[chosen], on[:, chosen]
        records = problem.unit_periods[:, units]
        records[~on] = problem.off_record()
        kinds = [kind for kind in problem.kinds if not isinstance(kind, Block)]
        kinds += [AlwaysOn(units)] * bool(chosen.any())
        rest = Block(self.units[~chosen], self.must[:, ~chosen], self.may[:, ~chosen])
        kinds += [rest] * (not chosen.all())
        return problem.with_commitment(tuple(kinds), units, records, on, 0.0 * on)


@pytest.mark.parametrize("solver", ["auto", "bfde"])
def test_a_new_kind_with_integer_decisions_is_cleared_and_proven(solver, monkeypatch):
    monkeypatch.setattr(packing, "KINDS", (AlwaysOn, Block))
    blocks = [
        unit(f"B{mw}", (mw, price), min_mw=mw, commitment={})
        for mw, price in ((60, 10), (50, 12), (45, 13))
    ]
    case = market([100, 120], [*blocks, unit("Gas", (200, 50))])
    result = clear(case, SolveOptions(solver=solver))
    # The cheapest block leaves no room for another in period 1. The other two serve 95 MW.
    assert mw_of(result) == {
        "B60": [0, 0],
        "B50": [50, 50],
        "B45": [45, 45],
        "Gas": approx([5, 25]),
    }
    assert result.optimal and result.welfare == approx(-2 * (50 * 12 + 45 * 13) - 30 * 50)
    with pytest.raises(InvalidInputError, match="needs a convex case, and it has block orders"):
        clear(case, SolveOptions(solver="exact"))
