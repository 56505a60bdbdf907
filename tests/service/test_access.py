"""Tokens, roles, TLS and what a participant may see."""

import shutil

import grpc
import pytest
from google.protobuf.message_factory import GetMessageClass

from gridclear.market import InfeasibleError, InvalidInputError
from gridclear.service.server.routes import SERVICE
from gridclear.service.store.records import tokens
from gridclear.v1.auction_pb2 import Withdrawal
from tests.service.harness import bid, certificate, daily_market, mw_of, offer, refused, small_case

# Kept apart from the server's own table on purpose: a new RPC must be decided in both places.
FOR_EVERYONE = {
    *("GetStatus", "ListStatementLines", "ListPrices"),
    *("GetAuction", "ListAuctions", "WatchAuction", "GetMarket", "ListMarkets"),
    *("SubmitOrders", "ListOrders", "GetResult", "WaitResult", "Explain"),
}
FOR_OPERATORS = {
    *("Clear", "OpenAuction", "UpdateLoad", "CloseAuction", "CancelAuction", "RetryAuction"),
    *("Redispatch", "Replay", "ExportCase", "DefineMarket", "ListEvents", "UpdateGrid"),
    *("ReopenAuction", "AddUnits", "ExportArchive", "ArchiveAuction", "RestoreAuction"),
    *("AcceptResult", "UpdateRequirements"),
}


@pytest.fixture
def secured(service):
    service.anonymous = service.client
    service.client = service.connect(token=service.token("boss", "operator"))
    service.trader = service.connect(token=service.token("trader", units=["coal", "mill"]))
    return service


def answer(channel, method, secret):
    request = GetMessageClass(method.input_type)()
    for field in ("auction_id", "market_id"):
        if hasattr(request, field):
            setattr(request, field, "none")
    if hasattr(request, "unit"):
        request.unit = "coal"
    metadata = [("authorization", f"Bearer {secret}")] if secret else []
    call = channel.unary_stream(f"/{SERVICE.full_name}/{method.name}")
    responses = call(request.SerializeToString(), metadata=metadata, timeout=30)
    try:
        list(responses)
    except grpc.RpcError as error:
        name = error.code().name
        return name if name in ("UNAUTHENTICATED", "PERMISSION_DENIED", "INTERNAL") else "let in"
    return "let in"


def test_every_rpc_against_every_role(service):
    assert {method.name for method in SERVICE.methods} == FOR_EVERYONE | FOR_OPERATORS
    operator, trader = service.token("boss", "operator"), service.token("trader", units=["coal"])
    revoked = service.token("gone", "operator")
    service.administer(lambda change: tokens.revoke(change, "gone"))
    with grpc.insecure_channel(service.address, [("grpc.enable_http_proxy", 0)]) as channel:
        for method in SERVICE.methods:
            callers = (operator, trader, revoked, "gc_guess", None)
            assert [answer(channel, method, secret) for secret in callers] == [
                "let in",
                "let in" if method.name in FOR_EVERYONE else "PERMISSION_DENIED",
                *["UNAUTHENTICATED"] * 3,
            ], method.name


def test_a_participant_acts_for_its_own_units_only(secured):
    secured.open()
    secured.client.define_market(daily_market())
    for book in ({"auction_id": "a"}, {"market_id": "de"}):
        secured.trader.submit(**book, offers=[offer("coal", 21)], bids=[bid("mill", 99)])
        for changes in (
            {"offers": [offer("coal", 1), offer("gas", 1)]},
            {"offers": [offer("nobody", 1)], "validate_only": True},
            {"withdrawals": [Withdrawal(unit="gas")]},
        ):
            with refused("PERMISSION_DENIED"):
                secured.trader.submit(**book, **changes)
        assert [placed.unit for placed in secured.trader.list_orders(**book)] == ["coal", "mill"]
        with refused("PERMISSION_DENIED"):
            list(secured.trader.list_orders(**book, unit="gas"))
    [event] = [e for e in secured.client.list_events(auction_id="a") if e.actor == "trader"]
    assert list(event.changes.offers) == [offer("coal", 21)]


def test_a_participant_reads_its_own_share_and_the_prices(secured):
    trader = secured.trader
    secured.open()
    secured.client.define_market(daily_market())
    whole = secured.clear()
    for share in (trader.get_result("a"), trader.wait_result("a")):
        assert mw_of(share) == {"coal": [50, 100], "mill": [0, 0]}
        assert share.prices == whole.prices
        assert [account.id for account in share.settlement.accounts] == ["coal", "mill"]
        assert share.settlement.accounts[0] == whole.settlement.accounts[0]
        assert (share.welfare, share.cost, list(share.settlement.operator_balance)) == (0, 0, [])
    assert trader.explain("a", "coal", 1).mw == pytest.approx(50)
    with refused("PERMISSION_DENIED"):
        trader.explain("a", "gas", 1)
    assert "gas" in str(secured.client.get_market("de"))
    assert "gas" not in f"{trader.get_market('de')} {list(trader.list_markets())}"


def test_a_participant_learns_nothing_from_a_run_or_its_failure(secured):
    secured.executor.proceed.clear()
    secured.open(case=small_case([777]))
    secured.client.close_auction("a")
    solving = next(a for a in secured.trader.watch_auction("a") if a.HasField("progress"))
    assert not solving.progress.HasField("welfare")
    secured.executor.proceed.set()
    with pytest.raises(InfeasibleError, match="577"):
        secured.client.wait_result("a")
    with refused("RUN_FAILED") as caught:
        secured.trader.wait_result("a")
    assert "577" not in str(caught.value)
    for seen in (secured.trader.get_auction("a"), *secured.trader.list_auctions()):
        assert (seen.failure, seen.HasField("infeasibility")) == ("", False)


def test_revoking_ends_a_stream_and_never_reopens_the_service(secured):
    secured.open()
    stream = secured.trader.watch_auction("a", timeout=30)
    next(stream)
    for name in ("trader", "boss"):
        secured.administer(lambda change, name=name: tokens.revoke(change, name))
    with refused("UNAUTHENTICATED"):
        next(stream)
    for client in (secured.client, secured.anonymous):
        with refused("UNAUTHENTICATED"):
            client.get_auction("a")


def test_only_a_hash_of_a_token_is_stored(store):
    secret = store.change(lambda change: tokens.create(change, "boss", "operator"))
    with store.database.read() as connection:
        rows = [
            connection.exec_driver_sql(f"SELECT * FROM {t}").all() for t in ("tokens", "events")
        ]
        assert tokens.find(connection, secret).name == "boss"
    assert secret[3:] not in repr(rows)
    with refused("ALREADY_EXISTS"):
        store.change(lambda change: tokens.create(change, "boss", "participant"))
    with pytest.raises(InvalidInputError, match="bracket"):
        store.change(lambda change: tokens.create(change, "(service)", "operator"))


def test_without_tokens_another_address_needs_to_be_asked_for(start, monkeypatch):
    with pytest.raises(InvalidInputError, match="--allow-anonymous"):
        start(listen="0.0.0.0:0")
    # From here on loopback stands in for a public address, so that the test exposes nothing.
    monkeypatch.setattr("gridclear.service.server.server.is_loopback", lambda _: False)
    allowed = start(allow_anonymous=True)
    assert allowed.open().id == "a"
    secret = allowed.token("boss", "operator")
    assert start().connect(token=secret).get_auction("a").id == "a"


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificates")
def test_tls_and_client_certificates(start, tmp_path):
    (cert, key), known, stranger = (certificate(tmp_path, name) for name in "abc")
    plain_tls = start(tls_cert=cert, tls_key=key)
    assert list(plain_tls.connect(tls_ca=cert).list_auctions()) == []
    mutual = start(tls_cert=cert, tls_key=key, tls_client_ca=known[0])
    member = mutual.connect(tls_ca=cert, client_cert=known[0], client_key=known[1])
    assert list(member.list_auctions()) == []
    for client in (
        plain_tls.client,
        plain_tls.connect(tls_ca=stranger[0]),
        mutual.connect(tls_ca=cert),
        mutual.connect(tls_ca=cert, client_cert=stranger[0], client_key=stranger[1]),
    ):
        with refused("UNAVAILABLE"):
            list(client.list_auctions())
    with pytest.raises(InvalidInputError, match="not a PEM certificate and its unencrypted key"):
        start(tls_cert=cert, tls_key=known[1])
    with pytest.raises(InvalidInputError, match="must be given together"):
        start(tls_client_ca=cert)
