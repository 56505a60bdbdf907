"""The day of the files in `faults/`, and checks that hold for every published version."""

import json
from pathlib import Path

import numpy as np
import pytest
from google.protobuf import json_format

from gridclear.market import verify
from gridclear.v1.case_pb2 import Case
from tests.support import SHARED, outside_check

LIMITS = {"price_floor": -500, "price_cap": 4000}


def fault(name, **fields):
    document = json.loads((Path(__file__).parent / f"faults/{name}.json").read_text())
    return json_format.ParseDict(document | fields, Case())


def orders_of(name):
    case = fault(name)
    return {"offers": case.offers, "bids": case.bids}


def accounts(result):
    return {account.id: account for account in result.settlement.accounts}


def audited(client, auction_id="a"):
    """The newest result, which fits its exported book, adds up and replays."""
    result = client.wait_result(auction_id)
    book, money = client.export_case(auction_id), result.settlement
    assert verify(book, result).violations == ()
    if (SHARED / "check.py").exists():
        totals, violations = outside_check(book, result)
        assert (violations, totals["welfare"]) == ([], pytest.approx(result.welfare))
    flows = [*(a.payment for a in money.accounts), money.load_payment, money.operator_balance]
    assert np.sum(flows, axis=0) == pytest.approx([0] * book.periods, abs=1e-3)
    assert list(client.replay(auction_id).differences) == []
    return result
