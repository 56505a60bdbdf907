"""In each period, the power injected less the loss meets the fixed load."""

import numpy as np
from scipy import sparse

from gridclear.market.case import Case
from gridclear.solvers.model.names import BALANCE
from gridclear.solvers.model.shared import Constraint, Layout, Rows


def balance(case: Case, layout: Layout) -> Constraint:
    t = np.arange(case.periods)
    entries = np.repeat([1.0, -1.0], len(t))
    places = np.tile(t, 2), np.append(layout.power(t, 0), layout.loss(t))
    matrix = sparse.csr_array((entries, places), shape=(len(t), layout.size))
    return Constraint(BALANCE, Rows(matrix, case.load_mw + case.losses.b00, t), equality=True)
