"""Compiles the kernels of the default pipeline, or loads them from their cache."""

from collections.abc import Callable

import numpy as np

from gridclear.solvers.kernels import paths
from gridclear.solvers.kernels.colony import STATUS, Colony, new_scratch
from gridclear.solvers.kernels.evolution import evolve
from gridclear.solvers.kernels.guidance import reluctance
from gridclear.solvers.kernels.jit import prepare
from gridclear.solvers.kernels.randoms import new_stream
from gridclear.solvers.kernels.repair import repair
from gridclear.solvers.kernels.schedule import PERIOD, UNIT, Guide, Model
from gridclear.solvers.problem import CELL
from gridclear.solvers.segments import SEGMENT


def load(announce: Callable[[], None]) -> None:
    """Calls `announce` once if it has to compile."""
    row, table, counts = np.zeros(1), np.zeros((1, 1)), np.zeros(1, np.int64)
    cube, cells, stream = np.zeros((1, 1, 1)), np.zeros((1, 1), CELL), new_stream(0, 0)
    units, periods = np.zeros(1, UNIT), np.zeros(1, PERIOD)
    model = Model(np.zeros(1, SEGMENT), cells, units, periods, table, 0.0, 0.0, 0.0)
    market = paths.Market(np.zeros(1, paths.PIECE), cells, table, table, row, 0.0)
    guide, colony = Guide(table, counts[None]), Colony(cube, np.zeros(1, STATUS), stream)
    prepare(
        announce,
        (repair, (model, table, stream)),
        (reluctance, (model, table, 0.0, table)),
        (paths.best_paths, (market, counts, True, table, counts, row, cube, row)),
        (evolve, (model, guide, colony, new_scratch(1, 1), 0, True)),
    )
