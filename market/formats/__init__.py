"""Reading and writing the files that hold cases, orders and results."""

import gzip
from pathlib import Path

from google.protobuf import json_format

from gridclear.market.case import Case
from gridclear.v1 import case_pb2


def read_case(source: str | Path) -> Case:
    """Read a JSON case file, plain or gzipped, or a bundled case by name."""
    path = Path(source)
    if not path.exists():
        path = Path(__file__).parent.parent / "cases" / f"{source}.json"
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    return Case.from_message(json_format.Parse(data, case_pb2.Case()))
