"""Tells a MATPOWER case from other files, and says what to do with its two relatives."""

import re
from pathlib import Path

from gridclear.market.errors import InvalidInputError

_TABLE = re.compile(r"^[ \t]*(\w+\.)?(bus|gen|gencost)[ \t]*=\s*\[", re.MULTILINE)
_PYTHON_TABLE = re.compile(
    r"""^[ \t]*(\w+\[["'](bus|gen)["']][ \t]*="""
    r"""|(["']?)(bus|gen)\3[ \t]*[:=][ \t]*(\w+\.)?array\()""",
    re.MULTILINE,
)
_MAT_MARKS = (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file", b"# Created by Octave", b"Octave-1-")
_TO_TEXT = "in MATPOWER, savecase('case.m', loadcase('case.mat')) writes one that can be read"


def is_matpower(text: str, path: Path) -> bool:
    return path.suffix.lower() == ".m" or bool(_TABLE.search(text))


def refuse_mat(data: bytes, path: Path) -> None:
    if data.startswith(_MAT_MARKS) or (path.suffix.lower() == ".mat" and b"\0" in data[:100]):
        raise InvalidInputError.at(str(path), f"is a MATLAB .mat file, not a .m case; {_TO_TEXT}")


def refuse_pypower(text: str, path: Path) -> None:
    if path.suffix.lower() == ".py" or _PYTHON_TABLE.search(text):
        problem = "is Python, such as a PYPOWER case, which gridclear never runs"
        advice = f"save it as case.mat with PYPOWER's savecase; then, {_TO_TEXT}"
        raise InvalidInputError.at(str(path), f"{problem}; {advice}")
