"""Maximises the dual function: rough steps by the sign of its slope, then column generation."""

import numpy as np

from gridclear.market.case import Floats
from gridclear.solvers.bound.dual import Dual, Response
from gridclear.solvers.bound.master import Master, Mix
from gridclear.solvers.convex.program import UnsolvedError
from gridclear.solvers.curves import emission_at
from gridclear.solvers.outcome import Prices
from gridclear.solvers.run import Run

# Demand is eased by this much, which picks the lowest of the optimal prices.
_EASE_MW = 1e-5
_UNRAMPED_ROUNDS, _ROUGH_ROUNDS, _MOST_ROUNDS = 10, 22, 400
# In pieces of the units' dynamic programs, of which a core makes some 20 million a second.
_MOST_WORK, _MORE_WORK_A_CELL = 60_000_000, 2_000


class Ascent:
    """`step` does one round, and `best` is always a valid response."""

    def __init__(self, dual: Dual, run: Run, duals: Floats | None = None) -> None:
        self._dual, self._run = dual, run
        problem = dual.problem
        self._periods = periods = problem.shape[0]
        self._scale = (
            np.append(np.full(2 * periods, problem.price_scale), _cap_scale(dual)) * dual.priced
        )
        self._eased = (
            _EASE_MW * np.append(np.ones(periods), np.full(periods + 1, 0.01)) * dual.priced
        )
        self._rounds = 0 if duals is None else _ROUGH_ROUNDS
        self._radius = self._scale * (0.2 if duals is None else 0.002)
        if duals is None:
            duals = self._scale * (np.arange(len(self._scale)) < periods)
        self._home = duals.copy()
        self.best = self._latest = self._respond(duals)
        self._signs = np.zeros(len(duals))
        self._master: Master | None = None
        self._mix: Mix | None = None
        self._most_work = dual.work + _MOST_WORK + _MORE_WORK_A_CELL * problem.cells.size
        self.converged = self.finished = False

    @property
    def cap_scale(self) -> float:
        return float(self._scale[-1])

    def _respond(self, duals: Floats) -> Response:
        response = self._dual.respond(duals, ramped=self._rounds >= _UNRAMPED_ROUNDS)
        self._run.report(floor=response.floor)
        return response

    def _height(self, response: Response) -> float:
        return response.floor - float((self._eased * response.duals).sum())

    def step(self) -> bool:
        """Returns True when there is no more to gain, or the work allowed is done."""
        if self._rounds < _ROUGH_ROUNDS:
            self._rough_step()
            return False
        try:
            self.converged = self._master_step()
        except UnsolvedError:
            self.finished = True  # the floor does not rest on the master
        spent = self._dual.work + (self._master.work if self._master else 0)
        self.finished |= self.converged or self._rounds >= _MOST_ROUNDS or spent > self._most_work
        return self.finished

    def _rough_step(self) -> None:
        """Each dual follows its slope's sign, faster while that holds and slower once it turns."""
        latest = self._latest
        slope = self._dual.shortfall(latest, latest.duals[: self._periods] >= 0)
        signs = (
            np.sign(slope)
            * (np.abs(slope) > _EASE_MW)
            * ((latest.duals > 0) | (slope > 0) | (self._eased == _EASE_MW))
        )
        turn = signs * self._signs
        radius = self._radius * np.where(turn > 0, 1.3, np.where(turn < 0, 0.5, 1.0))
        if self._rounds == _UNRAMPED_ROUNDS and self._periods > 1:
            radius = np.maximum(radius, 0.02 * self._scale)
        self._latest = self._respond(latest.duals + signs * radius)
        self._radius, self._signs = radius, signs
        self._rounds += 1
        if self._latest.floor > self.best.floor or self._rounds == _UNRAMPED_ROUNDS + 1:
            self.best = self._latest

    def _box(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The duals' limits for the next round, and those that always hold."""
        lowest, highest = np.zeros(len(self._scale)), np.full(len(self._scale), np.inf)
        lowest[: self._periods] = -np.inf
        if len(self._dual.problem.lossy):
            # The stand-in for the losses holds for one sign of each price.
            lowest[: self._periods] = np.where(self._positive, 0.0, -np.inf)
            highest[: self._periods] = np.where(self._positive, np.inf, -1e-12)
        centre = self.best.duals
        lo, hi = (np.clip(centre + way * self._radius, lowest, highest) for way in (-1, 1))
        return lo, hi, lowest, highest

    def _master_step(self) -> bool:
        if self._master is None:
            self._positive = self.best.duals[: self._periods] >= 0
            self._master = Master(self._dual, self.best, self._positive, self._run)
            self._radius = np.clip(self._radius, 1e-3 * self._scale, 0.05 * self._scale)
        lo, hi, lowest, highest = self._box()
        mix = self._master.solve(lo, hi, self._eased)
        response = self._respond(mix.duals)
        self._mix = mix
        self._rounds += 1
        size = max(abs(response.floor), self._dual.problem.price_scale)
        tolerance = size * (1e-10 if self._dual.problem.cells.size <= 200 else 1e-7)
        height, before = self._height(response), self._height(self.best)
        exact = mix.value - height <= tolerance or not self._master.add(
            response, mix, tolerance / 4
        )
        on_edge = ((mix.duals <= lo + 1e-6 * self._radius) & (lo > lowest)) | (
            (mix.duals >= hi - 1e-6 * self._radius) & (hi < highest)
        )
        on_edge &= self._radius > 0
        if exact or height > before:
            self.best = response
        if exact or height - before > 0.5 * (mix.value - before):
            self._radius = self._radius * np.where(on_edge, 4.0 if exact else 2.0, 1.0)
        elif height < before - (mix.value - before):
            self._radius = self._radius * 0.7
        return not self._turn_back() and exact and not on_edge.any()

    def _turn_back(self) -> bool:
        """A price that falls without end is sent up instead, or to 0 if that has no end either."""
        periods, duals = self._periods, self.best.duals.copy()
        runaway = np.zeros(len(duals), dtype=bool)
        runaway[:periods] = np.abs(duals[:periods]) > 10 * periods * self._dual.problem.steepest
        if not runaway.any():
            return False
        stuck = runaway & (self._eased < 0)
        self._eased = np.where(stuck, 0.0, np.where(runaway, -_EASE_MW, self._eased))
        self._radius = np.where(stuck, 0.0, np.where(runaway, 0.05 * self._scale, self._radius))
        self.best = self._respond(np.where(stuck, 0.0, np.where(runaway, self._home, duals)))
        return True

    def mixed_schedule(self) -> Floats:
        """The relaxation's schedule, or until there is one, what the units would choose."""
        if self._master is None or self._mix is None:
            return self.best.mw
        return self._master.schedule(self._mix)

    def prices(self, mw: Floats) -> Prices:
        lost = self._dual.lost_opportunity(self.best, mw)
        return Prices(self.best.duals, self._radius[: self._periods] == 0, lost, self.converged)


def _cap_scale(dual: Dual) -> float:
    """The cap price at which emission would double a typical marginal cost."""
    s = dual.problem.segments
    slopes = np.abs(emission_at(s, (s["lo"] + s["hi"]) / 2).slope)
    return dual.problem.price_scale / float(np.median(slopes[slopes > 0].tolist() or 1.0))
