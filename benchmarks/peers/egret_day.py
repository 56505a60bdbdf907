"""A pglib-uc file in Egret: its own reader and its tight model, solved by HiGHS."""

import gzip
import logging
from collections.abc import Callable
from pathlib import Path

from egret.models.unit_commitment import create_tight_unit_commitment_model
from egret.parsers.pglib_uc_parser import create_ModelData

from benchmarks.peers.matrix import run_highs
from benchmarks.racing import Found


def prepare(source: Path, scratch: Path, gap: float) -> Callable[[], Found]:
    """The work that is timed: to build the model, pass it to HiGHS as an LP file, and solve."""
    logging.disable(logging.WARNING)
    day, program = scratch / "day.json", str(scratch / "day.lp")
    day.write_bytes(gzip.decompress(source.read_bytes()))
    data = create_ModelData(str(day))

    def solve() -> Found:
        model = create_tight_unit_commitment_model(data, "copperplate_power_flow")
        model.write(program)
        return run_highs(lambda highs: highs.readModel(program), mip_rel_gap=gap)

    return solve
