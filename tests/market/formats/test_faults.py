"""Files that were once misread or refused, with their right answers."""

import json

import pytest

from gridclear import SolveOptions, clear, read_case
from tests.support import ROOT

FILES = ROOT / "tests/faults"
ANSWERS = json.loads((FILES / "answers.json").read_text())
REFUSED = ("code-other-forms.m", "hour-span.csv")


@pytest.mark.filterwarnings("ignore:.*the network is left out")
@pytest.mark.parametrize("name", [name for name in ANSWERS if not name.endswith(".json")])
def test_a_file_gives_its_answer(faults, name):
    answer = ANSWERS[name]
    if "exit" in answer or name in REFUSED:
        said = "\n".join(faults(FILES / name))
        assert all(word in said for word in answer.get("mentions") or answer["or_refused_naming"])
        return
    words = [word.removeprefix("--") for word in answer.get("args", [])]
    flags = dict(zip(words[::2], words[1::2], strict=True))
    options = SolveOptions(solver=flags.pop("solver", "auto"))
    result = clear(read_case(FILES / name, **flags), options)
    for total in answer.keys() & {"welfare", "cost", "benefit", "prices"}:
        assert getattr(result, total) == pytest.approx(answer[total], abs=1e-5)
