"""Databases that commit 3b37a1e wrote open whole. `released/make.py` made them."""

import gzip
import json
import tempfile
from datetime import date
from pathlib import Path

import pytest

from tests.service.harness import mw_of, offer, refused
from tests.service.released.make import HERE, answers


def unpacked(name):
    return gzip.decompress((HERE / f"{name}.gz").read_bytes())


@pytest.fixture
def known(database_url, request):
    """Fills the test's database. Gives its tokens, and what the release answered."""
    if database_url.startswith("sqlite"):
        Path(database_url.removeprefix("sqlite:///")).write_bytes(unpacked("sqlite.db"))
        return json.loads(unpacked("sqlite.json"))
    with tempfile.NamedTemporaryFile() as dump:
        Path(dump.name).write_bytes(unpacked("postgresql.sql"))
        Path(dump.name).chmod(0o644)
        flags = "--set=ON_ERROR_STOP=1", f"--file={dump.name}"
        request.getfixturevalue("postgres").run("psql", *flags, database_url.rpartition("/")[2])
    return json.loads(unpacked("postgresql.json"))


def test_all_is_there_and_the_market_goes_on(known, start, tmp_path):
    service = start()
    boss, acme, gone = (service.connect(token=token) for token in known["tokens"].values())
    found = answers(boss)
    times = [len(result.pop("periodStartTimes")) for result in found["results"]]
    assert (found, times) == (known["answers"], [24, 2, 2])
    assert [list(boss.replay("twice", version=v).differences) for v in (1, 2)] == [[], []]
    with refused("UNAUTHENTICATED"):
        gone.status()
    receipt = acme.submit("open", offers=[offer("coal", 25)], request_id="r")
    assert receipt.sequence == len(found["events"])

    days = {day: date(2030, 1, day) for day in (10, 11, 12)}
    assert {
        day: [a.id for a in boss.list_auctions(from_date=on, to_date=on)]
        for day, on in days.items()
    } == {10: ["cancelled", "failed", "open"], 11: ["de-2030-01-11"], 12: ["twice"]}
    assert [market.last_result.auction_id for market in boss.status()] == ["twice", "de-2030-01-11"]
    assert [line.payment for line in acme.statement(days[12])] == [130 * 20, -70 * 20]
    boss.retry_auction("failed")
    assert mw_of(boss.wait_result("failed"))["coal"] == [100, 100]
    boss.restore_auction(boss.archive_auction("cancelled", tmp_path))
    assert len(list(boss.list_orders("cancelled"))) == 2
