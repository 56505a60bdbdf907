from pathlib import Path

import numpy as np
import pytest

from gridclear.market import InputWarning, read_case
from gridclear.market.valuation import hourly_value

pytestmark = pytest.mark.filterwarnings("ignore:.*the network is left out")

TEXT = """function mpc = tiny
% mpc.gen = [ 1 2 3 ]; is only a comment
mpc.version = '2';
mpc.bus = [
	1	3	40	0;
	2	1	2.5e1	0;	% a remark
	3	4	999	0;
];
mpc.gen = [
	1	0	0	0	0	1	100	1	80	10;
	1	0	0	0	0	1	100	0	80	0;
	2, 0, 0, 0, 0, 1, 100, 1, ...
		50, 0
	2	0	0	0	0	1	100	1	0	-30;
];
mpc.gencost = [
	2	0	0	3	0.5	20	7	0	0	0;
	2	0	0	2	1	0	0	0	0	0;
	1	0	0	3	10	300	20	500	40	1300;
	1	0	0	3	-30	-2000	-10	-1000	0	0;
];
mpc.bus_name = { 'a % b'; 'if' };
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_costs_and_dispatchable_loads_keep_their_values(save, encoding):
    with pytest.warns(InputWarning, match="network is left out"):
        case = read_case(save("tiny.txt", TEXT.replace("\n", "\r\n").encode(encoding)))
    assert case.units.ids == ("G1", "G3", "L4")  # the second is out of service
    assert case.load_mw.tolist() == [65]  # the third bus is isolated
    assert (case.book.min_mw.tolist(), case.book.max_mw.tolist()) == ([10, 0, 0], [80, 50, 30])
    values = hourly_value(case, np.array([[10.0], [45.0], [20.0]]))
    assert values.ravel().tolist() == [0.5 * 100 + 20 * 10 + 7, 1300 + 5 * 40, 1000 + 10 * 50]


def test_a_polynomial_load_is_worth_minus_its_cost(save):
    text = TEXT.replace(
        "1	0	0	3	-30	-2000	-10	-1000",
        "2	0	0	3	0.1	60	0	0",
    )
    values = hourly_value(read_case(save("c.m", text)), np.full((3, 1), 10.0))
    assert values[2, 0] == -(0.1 * 100 + 60 * -10)


@pytest.mark.parametrize(
    ("old", "new", "place", "cause"),
    [
        ("2.5e1", "50/2", "line 6, bus row 2, column 3", "not a plain number"),
        ("2.5e1", "NaN", "line 6, bus row 2, column 3", "finite"),
        ("2.5e1", "mkdir(x)", "line 6, bus row 2", "not a plain number"),
        ("80	10;", "8	10;", "line 10, gen row 1", "above max_mw"),
        ("0	80	0;", "0	80;", "line 11, gen row 2", "9 columns, not 10"),
        ("3	0.5", "4	0.5", "line 17, gencost row 1", "second degree"),
        ("3	0.5", "9	0.5", "line 17, gencost row 1", "n is 9"),
        ("300	20", "300	5", "line 19, gencost row 3", "rising order"),
        ("mpc.bus_name", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\nx", "line 22", "changed by code"),
        ("mpc.gencost", "mpc.other", "", "no gencost table"),
    ],
)
def test_what_cannot_be_read_is_named_by_its_line(save, faults, old, new, place, cause):
    fault = faults(save("c.m", TEXT.replace(old, new)))[0]
    assert fault.startswith(f"c.m, {place}" if place else "c.m: ")
    assert cause in fault
    assert [path.name for path in Path().iterdir()] == ["c.m"]
