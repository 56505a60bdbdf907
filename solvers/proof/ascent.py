"""Maximises the dual function, which is concave in the multipliers and has many kinks.

First come rough steps by the sign of its slope. Then column generation takes over: the master
proposes the best multipliers within a box around the best so far, the units respond, and the box
grows or shrinks with how well the master foresaw the floor.
"""

import copy

import numpy as np

from gridclear.market.case import Flags, Floats
from gridclear.solvers.model.curves import emission_at
from gridclear.solvers.model.names import BALANCE
from gridclear.solvers.model.outcome import Prices
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.run import Run
from gridclear.solvers.programs.program import UnsolvedError, typical
from gridclear.solvers.proof.dual import Dual, Response
from gridclear.solvers.proof.master import Master, Mix
from gridclear.solvers.units.stoppable import Stoppable

# Demand is eased by this much, which picks the lowest of the optimal prices; and the other rows by
# a share of it, which then picks their lowest multipliers.
_EASE_MW, _OTHER_ROWS_SHARE = 1e-5, 0.01
_UNRAMPED_ROUNDS, _ROUGH_ROUNDS, _MOST_ROUNDS = 10, 22, 400
# In pieces of the units' dynamic programs, of which a core makes some 20 million a second.
_MOST_WORK, _MORE_WORK_A_CELL = 60_000_000, 2_000
_MOST_PERIODS_AN_HOUR, _LATE_ROUNDS = 12.0, 60
# Radii, as shares of a multiplier's scale: from nothing, from given duals, the least once ramps
# come in, and the range for the first box.
_COLD, _WARM, _RAMPED, _FIRST_BOX = 0.2, 0.002, 0.02, (1e-3, 0.05)
# A rough step grows while its slope keeps its sign, and halves when that turns.
_FASTER, _SLOWER = 1.3, 0.5
# The box grows where it binds: fast if the master was exact, else if half its promise came true.
_EXACT_GROWTH, _GROWTH, _SHRINKING = 4.0, 2.0, 0.7
_ON_EDGE = 1e-6  # of the radius
# The floor is final within this share. Small cases, which people check by hand, get more digits.
_CLOSE, _CLOSER, _SMALL_CELLS = 1e-7, 1e-10, 200
_RUNAWAY = 10.0  # times the periods and the steepest cost: beyond any price that orders set
_JUST_NEGATIVE = -1e-12


class Ascent:
    """`step` does one round, and `best` is always a valid response."""

    def __init__(
        self, dual: Dual, run: Run, duals: Floats | None = None, *, final: bool = True
    ) -> None:
        """Its prices are not `final` if the losses are still to be linearised anew."""
        self._final = final
        self.dual, self._run, self._shared = dual, run, dual.problem.shared
        self._close = _CLOSER if dual.problem.cells.size <= _SMALL_CELLS else _CLOSE
        self._proves = True
        self._scale = self._eased = self._radius = np.zeros(0)
        self._home = self._signs = self._turns = np.zeros(0)
        self._follow_rows(_COLD if duals is None else _WARM)
        self._rounds = 0 if duals is None else _ROUGH_ROUNDS
        self._home = (
            self._scale * self._shared.equality if duals is None else self._shared.padded(duals)
        )
        self.best = self._latest = self._respond(self._home)
        self.master: Master | None = None
        self.mix: Mix | None = None
        # Shorter periods make for more pieces in a round, and for more rounds.
        self._periods_an_hour = min(max(1 / dual.problem.hours, 1.0), _MOST_PERIODS_AN_HOUR)
        work = _MOST_WORK + _MORE_WORK_A_CELL * dual.problem.cells.size
        self._most_work = dual.work + work * (self._periods_an_hour if final else 1.0)
        self.converged = self.finished = False
        self.boxed = False  # whether the last mix misses a row, as the box held its price

    def fork(self, close: float) -> "Ascent":
        """One that shares the master, proves nothing, and ends within a wider share."""
        fork = copy.copy(self)
        fork._close, fork._proves, fork._turns = close, False, self._turns.copy()
        fork._radius, fork._most_work, fork._eased = (
            np.maximum(self._radius, _FIRST_BOX[1] * self._scale),
            np.inf,
            0 * self._eased,
        )
        return fork

    def hold(self, kind: Stoppable) -> None:
        """Goes on with some units held on or off, as they must already be in the master."""
        self.dual, self._rounds, self.finished = self.dual.with_kind(kind), _ROUGH_ROUNDS, False
        self.best = self._respond(self.best.duals)

    def _follow_rows(self, radius_share: float) -> None:
        """Makes room for the shared rows that are new."""
        problem, new = self.dual.problem, self._shared.matrix[len(self._scale) :]
        layout, count = self._shared.layout, len(self._scale)
        if not new.shape[0]:
            return
        size = layout.periods * layout.buses
        emits = np.diff(new[:, layout.emission(np.arange(layout.periods))].indptr) > 0
        scale = np.where(emits, cap_scale(problem) if emits.any() else 0.0, problem.price_scale)
        eased = new[:, :size].sum(axis=1) / layout.buses
        eased += _OTHER_ROWS_SHARE / layout.buses * ~self._shared.equality[count:]
        self._scale = np.append(self._scale, scale)
        self._eased = np.append(self._eased, _EASE_MW * eased)
        self._radius = np.append(self._radius, radius_share * scale)
        old = self._home, self._signs, self._turns
        self._home, self._signs, self._turns = map(self._shared.padded, old)

    def _respond(self, duals: Floats) -> Response:
        response = self.dual.respond(duals, ramped=self._rounds >= _UNRAMPED_ROUNDS)
        if self._proves:
            self._run.report(floor=response.floor)
        return response

    def _height(self, response: Response) -> float:
        return response.floor - float(self._eased[: len(response.duals)] @ response.duals)

    def step(self) -> bool:
        """Returns True when there is no more to gain, or the work allowed is done."""
        self._follow_rows(_FIRST_BOX[1])
        if self._rounds < _ROUGH_ROUNDS:
            self._rough_step()
            return False
        try:
            self.converged = self._master_step()
        except UnsolvedError:
            self.finished = True  # the floor does not rest on the master
        spent = self.dual.work + (self.master.work if self.master else 0)
        self.finished |= self.converged or self._rounds >= _MOST_ROUNDS or spent > self._most_work
        return self.finished

    def _rough_step(self) -> None:
        shared, latest, duals = self._shared, self._latest, self._shared.padded(self._latest.duals)
        slope = shared.shortfall(self.dual.totals(latest.paths, self.dual.costly_losses(duals)))
        blocked = np.where(slope > 0, duals >= shared.miss_price, duals <= shared.lowest_dual)
        signs = np.sign(slope) * ((np.abs(slope) > _EASE_MW) & ~blocked)
        turn = signs * self._signs
        radius = self._radius * np.where(turn > 0, _FASTER, np.where(turn < 0, _SLOWER, 1.0))
        if self._rounds == _UNRAMPED_ROUNDS and shared.layout.periods > 1:
            radius = np.maximum(radius, _RAMPED * self._scale)
        self._latest = self._respond(duals + signs * radius)
        self._radius, self._signs = radius, signs
        self._rounds += 1
        if self._latest.floor > self.best.floor or self._rounds == _UNRAMPED_ROUNDS + 1:
            self.best = self._latest

    def _limits(self) -> tuple[Floats, Floats]:
        """What the multipliers can never pass."""
        shared = self._shared
        lowest, highest = shared.lowest_dual.copy(), shared.miss_price.copy()
        if len(self.dual.problem.lossy) and shared.layout.buses == 1:
            # The stand-in for the losses holds for one sign of each price.
            lowest[shared.rows_of(BALANCE)] = np.where(self._costly, 0.0, -np.inf)
            highest[shared.rows_of(BALANCE)] = np.where(self._costly, np.inf, _JUST_NEGATIVE)
        return lowest, highest

    def _master_step(self) -> bool:
        problem, centre = self.dual.problem, self._shared.padded(self.best.duals)
        if self.master is None:
            self._costly = self.dual.costly_losses(centre)
            self.master = Master(self.dual, self.best, self._costly, self._run)
            self._radius = np.clip(self._radius, *(share * self._scale for share in _FIRST_BOX))
        lowest, highest = self._limits()
        lo, hi = (np.clip(centre + way * self._radius, lowest, highest) for way in (-1, 1))
        mix = self.master.solve(lo, hi, self._eased)
        response = self._respond(mix.duals)
        self.mix, self._rounds = mix, self._rounds + 1
        size = max(abs(response.floor), problem.price_scale)
        tolerance = size * self._close
        height, before = self._height(response), self._height(self.best)
        exact = mix.value - height <= tolerance or not self.master.add(response, mix, tolerance / 4)
        near = _ON_EDGE * self._radius
        on_edge = ((mix.duals <= lo + near) & (lo > lowest)) | (
            (mix.duals >= hi - near) & (hi < highest)
        )
        on_edge &= self._radius > 0
        # Among hundreds of prices some always lie on the box, so there it is kept from closing in.
        late = self._periods_an_hour > 1 and self._rounds > _LATE_ROUNDS
        settled = late and mix.value - max(height, before) <= tolerance
        if height > before or (exact and not settled):
            self.best = response
        if settled:
            exact, self._radius = True, self._radius * _GROWTH
        if exact or height - before > (mix.value - before) / 2:
            self._radius = self._radius * np.where(
                on_edge, _EXACT_GROWTH if exact else _GROWTH, 1.0
            )
        elif height < before - (mix.value - before):
            period = self._shared.period[: len(self._radius)]
            trusted = late & ~self.master.doubted[period] & (period >= 0)
            self._radius = self._radius * np.where(trusted, 1.0, _SHRINKING)
        self.boxed = bool(on_edge.any())
        turned = self._turn_back()
        grown = self._shared.grows and self._shared.watch(self.master.totals(mix))
        return exact and not (turned or grown or self.boxed)

    def _turn_back(self) -> bool:
        """A price that falls without end is sent up instead, or to 0 if that has no end either."""
        problem, duals = self.dual.problem, self._shared.padded(self.best.duals)
        far = _RUNAWAY * problem.shape[0] * problem.steepest * self._scale / problem.price_scale
        runaway = (np.abs(duals) > far) & (self._shared.equality | (self._eased < 0))
        if not runaway.any():
            return False
        self._turns += runaway
        stuck = runaway & (self._turns > 1)
        self._eased = np.where(stuck, 0.0, np.where(runaway, -self._eased, self._eased))
        self._radius = np.where(runaway, _FIRST_BOX[1] * self._scale * ~stuck, self._radius)
        self.best = self._respond(np.where(stuck, 0.0, np.where(runaway, self._home, duals)))
        return True

    def mixed(self, table: int) -> Floats:
        """The relaxation's POWER or ON, or until there is one, what the units would choose."""
        if self.master is None or self.mix is None:
            return np.asarray(self.best.paths[table])
        return self.master.mixed(self.mix, table)

    def prices(self, mw: Floats, on: Flags | None = None) -> Prices:
        lost = self.dual.lost_opportunity(self.best, mw, on)
        stuck = (self._radius == 0) & self._shared.equality[: len(self._radius)]
        unset = self._shared.prices(stuck + 0.0).power != 0
        return Prices(self.best.duals, unset, lost, self.converged and self._final)


def cap_scale(problem: Problem) -> float:
    """The cap price at which emission would double a typical marginal cost."""
    s = problem.segments
    return problem.price_scale / typical(emission_at(s, (s["lo"] + s["hi"]) / 2).slope)
