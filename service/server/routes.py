"""Who may call each RPC, and what every call passes through on its way to its handler."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from gridclear.market import InfeasibleError, InvalidInputError
from gridclear.service.errors import CODES, Refusal, ServiceError, reason_of, to_status
from gridclear.service.monitoring import logs
from gridclear.service.rules.names import check_id
from gridclear.service.server.access import Caller, Gatekeeper
from gridclear.service.server.call import Call, Parts
from gridclear.service.server.handlers import auctions, markets, orders, results
from gridclear.service.server.throttles import RateLimit
from gridclear.solvers import CancelledError
from gridclear.v1 import service_pb2

SERVICE = service_pb2.DESCRIPTOR.services_by_name["MarketService"]
OPERATORS, EVERYONE = ("operator",), ("operator", "participant")
_log = logging.getLogger(__name__)


class Route(NamedTuple):
    handler: Callable[[Any, Call], Any]
    roles: tuple[str, ...]


# The server does not start while an RPC of the contract is missing here.
ROUTES = {
    "Clear": Route(results.clear, OPERATORS),
    "OpenAuction": Route(auctions.open_auction, OPERATORS),
    "GetAuction": Route(auctions.get_auction, EVERYONE),
    "ListAuctions": Route(auctions.list_auctions, EVERYONE),
    "WatchAuction": Route(auctions.watch_auction, EVERYONE),
    "SubmitOrders": Route(orders.submit_orders, EVERYONE),
    "ListOrders": Route(orders.list_orders, EVERYONE),
    "GetResult": Route(results.get_result, EVERYONE),
    "WaitResult": Route(results.wait_result, EVERYONE),
    "Explain": Route(results.explain, EVERYONE),
    "UpdateLoad": Route(auctions.update_load, OPERATORS),
    "CloseAuction": Route(auctions.close_auction, OPERATORS),
    "CancelAuction": Route(auctions.cancel_auction, OPERATORS),
    "RetryAuction": Route(auctions.retry_auction, OPERATORS),
    "Redispatch": Route(auctions.redispatch, OPERATORS),
    "Replay": Route(results.replay, OPERATORS),
    "ExportCase": Route(results.export_case, OPERATORS),
    "DefineMarket": Route(markets.define_market, OPERATORS),
    "GetMarket": Route(markets.get_market, EVERYONE),
    "ListMarkets": Route(markets.list_markets, EVERYONE),
    "ListEvents": Route(auctions.list_events, OPERATORS),
}
# In these calls an empty id means "any" or "the other kind of book".
_IDS_OPTIONAL = ("ListAuctions", "ListEvents", "ListOrders", "SubmitOrders")


class Endpoint:
    """One RPC. It takes the request as bytes, so that nothing is parsed for a stranger."""

    def __init__(
        self, method: MethodDescriptor, parts: Parts, gatekeeper: Gatekeeper, rate: RateLimit
    ) -> None:
        self._name, self._route = method.name, ROUTES[method.name]
        self._request_type = GetMessageClass(method.input_type)
        self._parts, self._gatekeeper, self._rate = parts, gatekeeper, rate
        self._seconds = parts.metrics.rpc_seconds.labels(method.name)
        for code in ("OK", "INTERNAL", "UNAVAILABLE"):
            parts.metrics.rpcs.labels(method.name, code)

    def unary(self, data: bytes, context: grpc.ServicerContext) -> Any:
        with self._answering(data, context) as call:
            return self._route.handler(call.request, call).SerializeToString()

    def stream(self, data: bytes, context: grpc.ServicerContext) -> Iterator[Any]:
        with self._answering(data, context) as call:
            for response in self._route.handler(call.request, call):
                yield response.SerializeToString()

    def _admit(self, data: bytes, context: grpc.ServicerContext) -> Call:
        def identify() -> Caller:
            given = (
                value for key, value in context.invocation_metadata() if key == "authorization"
            )
            return self._gatekeeper.identify(str(next(given, "")))

        caller = identify()
        self._rate.take(caller.name)
        if caller.role not in self._route.roles:
            raise ServiceError("PERMISSION_DENIED", f"only operators may call {self._name}")
        try:
            request = self._request_type.FromString(data)
        except DecodeError:
            raise InvalidInputError.at("", f"not a valid {self._name}Request") from None
        for field in ("auction_id", "market_id", "request_id"):
            value = getattr(request, field, None)
            optional = field == "request_id" or self._name in _IDS_OPTIONAL
            if value or (value is not None and not optional):
                check_id(field, value)
        return Call(self._parts, caller, request, context, identify)

    @contextmanager
    def _answering(self, data: bytes, context: grpc.ServicerContext) -> Iterator[Call]:
        began, code = time.perf_counter(), "CANCELLED"
        fields: dict[str, object] = {"rpc": self._name}
        try:
            call = self._admit(data, context)
            fields["actor"] = call.caller.name
            if auction_id := getattr(call.request, "auction_id", ""):
                fields["auction"] = auction_id
            with logs.bound(**fields):
                yield call
            code = "OK"
        except Exception as error:
            refusal = _as_refusal(error, context, fields)
            code = CODES[reason := reason_of(refusal)].name
            if self._name == "SubmitOrders":
                self._parts.metrics.refusals.labels(reason.lower()).inc()
            fields["reason"] = reason
            context.abort_with_status(to_status(refusal))
        finally:
            self._parts.metrics.rpcs.labels(self._name, code).inc()
            self._seconds.observe(time.perf_counter() - began)
            quiet = code in ("OK", "RESOURCE_EXHAUSTED")
            _log.log(
                logging.DEBUG if quiet else logging.INFO, "call", extra=fields | {"code": code}
            )


def _as_refusal(
    error: Exception, context: grpc.ServicerContext, fields: dict[str, object]
) -> Refusal:
    if isinstance(error, CancelledError) or not context.is_active():
        late = context.time_remaining() < 0.05
        return ServiceError("DEADLINE_EXCEEDED" if late else "CANCELLED", "the call has ended")
    if isinstance(error, ServiceError) and error.reason == "DATABASE_UNAVAILABLE":
        # The driver's own words can name hosts and users, which are for the log alone.
        fields["error"] = str(error)
        return ServiceError(error.reason, "the database is full or unreachable; try again")
    if isinstance(error, ServiceError | InvalidInputError | InfeasibleError):
        return error
    _log.error("call failed", exc_info=error, extra=fields)
    return ServiceError("INTERNAL", "the service failed; its log has the cause")


def service_handler(
    parts: Parts, gatekeeper: Gatekeeper, rate: RateLimit
) -> grpc.GenericRpcHandler:
    handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
    for method in SERVICE.methods:
        endpoint = Endpoint(method, parts, gatekeeper, rate)
        handlers[method.name] = (
            grpc.unary_stream_rpc_method_handler(endpoint.stream)
            if method.server_streaming
            else grpc.unary_unary_rpc_method_handler(endpoint.unary)
        )
    return grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)
