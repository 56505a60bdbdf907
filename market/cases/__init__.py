"""The benchmark systems that ship with gridclear. `read_case` takes their names."""

import re
from pathlib import Path


def bundled_cases() -> dict[str, Path]:
    """Each bundled case's file by its name, with ed3 before ed10."""
    paths = {path.stem: path for path in Path(__file__).parent.glob("*.json")}
    names = sorted(paths, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(6), name))
    return {name: paths[name] for name in names}
