"""MATPOWER case files. They are programs, of which only constant arithmetic is evaluated."""

from gridclear.market.formats.matpower.reader import matpower_draft
from gridclear.market.formats.matpower.relatives import is_matpower, refuse_mat, refuse_pypower

__all__ = ["is_matpower", "matpower_draft", "refuse_mat", "refuse_pypower"]
