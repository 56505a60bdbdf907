from benchmarks.systems import in_shorter_periods
from gridclear import Case, SolveOptions, clear, read_case


def test_prices_converge_in_five_minute_periods():
    case = Case.from_message(in_shorter_periods(read_case("ded5-valve"), 12, interpolated=True))
    assert not clear(case, SolveOptions(max_evaluations=1)).notes
