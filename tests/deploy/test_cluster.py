"""A real Dask scheduler and worker processes on loopback."""

import json
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from benchmarks.cluster import LoopbackCluster
from benchmarks.serving import ServeProcess, free_address
from gridclear.market import Case, InfeasibleError, InvalidInputError, read_case
from gridclear.service import Client, ServiceError
from gridclear.service.cluster import connection, tasks
from gridclear.service.cluster.executor import ClusterExecutor
from gridclear.service.cluster.pool import ClusterPool
from gridclear.service.rules.orders import all_units
from gridclear.service.rules.timeline import laid_on
from gridclear.solvers import CancelledError, clear
from gridclear.v1.solve_pb2 import STAGE_SEARCH, SolveOptions
from tests.service.features import cleared, whole_case
from tests.service.harness import (
    Service,
    certificate,
    eventually,
    refused,
    scrape,
    small_case,
    soon,
)
from tests.support import ROOT, run_cli

pytestmark = pytest.mark.deployment
DAY = "ded10-valve"
FIXED = SolveOptions(seed=3, islands=3, max_evaluations=500_000, gap_tolerance=0)
ENDLESS = SolveOptions(time_limit_seconds=3600, gap_tolerance=0, threads=1)
TIMINGS = {"solve_seconds", "stage_times", "convergence", "seconds", "mean_seconds"}


@pytest.fixture(scope="module")
def standing(tmp_path_factory):
    with LoopbackCluster(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster


@pytest.fixture
def cluster(standing):
    """Two workers. One that the test before has killed is replaced."""
    standing.add_workers(2 - sum(p.poll() is None for p in standing.workers.values()))
    return standing


@pytest.fixture
def dask(cluster):
    from distributed import Client

    with Client(cluster.address, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def local():
    return decided(clear(read_case(DAY), FIXED))


def decided(result):
    return {field.name: value for field, value in result.ListFields() if field.name not in TIMINGS}


def untimed(text):
    return json.loads(text, object_hook=lambda d: {k: d[k] for k in d.keys() - TIMINGS})


def busy(dask):
    return [worker for worker, keys in dask.processing().items() if keys]


def tasks_done(dask):
    return dask.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.parametrize(
    "command",
    [
        f"clear {DAY} --seed 5 --islands 3 --evaluations 100000",
        "frontier deed5-emission --points 2 --evaluations 30000",
        "compare ed13-valve --solvers auto,de --runs 4 --evaluations 5000",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_command_uses_both_workers_and_gives_the_local_result(command, cluster, dask):
    before = tasks_done(dask)
    spread = run_cli(*command.split(), "--json", "--cluster", cluster.address)
    assert spread.returncode == 0, spread.stderr
    assert all(count > before[worker] for worker, count in tasks_done(dask).items())
    assert untimed(spread.stdout) == untimed(run_cli(*command.split(), "--json").stdout)


def test_a_store_a_grid_and_starts_clear_on_workers_as_they_do_here(cluster, tmp_path):
    service = Service(f"sqlite:///{tmp_path}/market.db", executor=ClusterExecutor(cluster.address))
    try:
        service.open(case=whole_case())
        result = cleared(service)
    finally:
        service.stop()
    # 70 MW of coal in each period, and 50 of gas with its start.
    assert result.cost == pytest.approx(140 * 20 + 50 * 50 + 600)


def demo_day_with(features, periods):
    case = laid_on(read_case("grid30-day").to_message(), periods)
    if "starts" not in features:
        for unit in case.generators:
            unit.ClearField("commitment")
        for order in case.offers:
            order.ClearField("startup_costs")
    if "store" not in features:
        del case.storages[:], case.storage_offers[:]
    for line in case.network.lines if "N-1" in features else ():
        line.contingency, line.emergency_limit_mw = True, 1.3 * line.limit_mw
    if "grid" not in features:
        case.ClearField("network")
        for unit in all_units(case):
            unit.ClearField("bus")
    return Case.from_message(case)


def test_each_kind_of_case_gives_the_local_bits_by_islands_and_as_one_task(cluster):
    peak, day = range(17, 21), range(1, 25)
    # Enough work at the peak for patterns to migrate between the islands.
    trials = [(kind, peak, 15_000) for kind in ("grid", "grid N-1", "starts", "store")]
    with ClusterPool(cluster.address) as pool, closing(ClusterExecutor(cluster.address)) as whole:
        for features, periods, work in [*trials, ("grid N-1 starts store", day, 1_000)]:
            case = demo_day_with(features, periods)
            options = SolveOptions(
                solver="bfde", islands=2, max_evaluations=work, parameters={"branching": 0}
            )
            here = clear(case, options)
            assert here.generations, features
            assert any(line.contingency for line in here.binding_lines) == ("N-1" in features)
            assert decided(clear(case, options, executor=pool)) == decided(here), features
            there = whole.solve(case.to_message(), options, threading.Event(), lambda _: None)
            assert decided(there) == decided(here), features


def test_an_infeasible_case_is_reported_from_a_worker(cluster):
    done = run_cli(
        "compare", ROOT / "tests/puzzles/ramp-too-slow.json", "--cluster", cluster.address
    )
    assert done.returncode == 3
    assert "proven infeasible" in done.stderr


def test_islands_outlive_a_worker_and_their_model_is_sent_once(cluster, local, monkeypatch):
    sent, share = [], connection.Shared.__init__
    monkeypatch.setattr(connection.Shared, "__init__", lambda s, v: share(s, v) or sent.append(v))
    victim = next(p for p in cluster.workers.values() if p.poll() is None)

    def kill_in_the_search(progress):
        if progress.generations >= 3:
            victim.kill()

    with ClusterPool(cluster.address) as pool:
        result = clear(read_case(DAY), FIXED, progress=kill_in_the_search, executor=pool)
    assert victim.wait(10) < 0
    assert decided(result) == local
    assert [type(value).__name__ for value in sent] == ["Model", "Guide", "Switching"]


def test_a_service_spreads_auctions_and_outlives_a_worker(cluster, dask, local, tmp_path):
    with (
        ServeProcess(tmp_path, "--cluster", cluster.address) as server,
        Client(server.address) as client,
    ):
        server.wait_until_ready()
        assert scrape(server.metrics_address)["gridclear_cluster_workers"] == 2
        for name, options in (("endless", ENDLESS), ("fixed", FIXED)):
            client.open_auction(name, read_case(DAY), soon(), options=options)
        client.close_auction("endless")
        [first] = eventually(lambda: busy(dask))
        client.close_auction("fixed")
        next(a for a in client.watch_auction("fixed") if a.progress.stage == STAGE_SEARCH)
        [second] = set(busy(dask)) - {first}
        cluster.workers[second].kill()
        cluster.workers[second].wait()
        # The one worker left is free for it only if the cancel reaches the endless solve.
        client.cancel_auction("endless")
        assert decided(client.wait_result("fixed", timeout=120)) == local
        assert client.get_auction("fixed").run == 1
        assert client.replay("fixed").differences == []
        with pytest.raises(InfeasibleError, match="period 1"):
            client.clear(small_case([999]))
        with pytest.raises(InvalidInputError, match="periods"):
            client.clear(small_case(periods=0))

        client.open_auction("orphan", read_case(DAY), soon(), options=ENDLESS)
        client.close_auction("orphan")
        next(a for a in client.watch_auction("orphan") if a.progress.stage == STAGE_SEARCH)
    # A replica that is killed leaves no solve running.
    eventually(lambda: not dask.run(lambda dask_worker: len(dask_worker.state.executing))[first])
    assert all(json.loads(line) for line in server.log.read_text().splitlines())


def test_with_no_workers_each_command_says_so(tmp_path):
    with (
        LoopbackCluster(tmp_path) as empty,
        ServeProcess(tmp_path, "--cluster", empty.address) as server,
        Client(server.address) as client,
        ThreadPoolExecutor() as threads,
    ):
        commands = [
            threads.submit(run_cli, command, "deed5-emission", "--cluster", empty.address)
            for command in ("clear", "frontier", "compare")
        ]
        server.wait_until_ready()
        for done in (command.result() for command in commands):
            assert done.returncode == 1
            assert done.stderr == f"error: the Dask cluster at {empty.address} has no workers\n"
        assert "has no workers" in server.log.read_text()
        assert scrape(server.metrics_address)["gridclear_cluster_workers"] == 0
        with refused("SOLVER_UNAVAILABLE"):
            client.clear(small_case())
        client.open_auction("a", small_case(), soon())
        client.close_auction("a")
        with pytest.raises(ServiceError, match="has no workers"):
            client.wait_result("a", timeout=60)
        empty.add_workers(1)
        eventually(lambda: scrape(server.metrics_address)["gridclear_cluster_workers"])
        client.retry_auction("a")
        assert client.wait_result("a", timeout=60).prices == pytest.approx([20, 50])


def test_a_solve_outlives_a_scheduler_but_not_the_last_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "OUTAGE_TIMEOUT_SECONDS", 90)
    cancel, reports = threading.Event(), []
    with (
        LoopbackCluster(tmp_path) as own,
        closing(ClusterExecutor(own.address)) as executor,
        ThreadPoolExecutor() as threads,
    ):
        own.add_workers(1)
        case = read_case(DAY).to_message()
        solve = threads.submit(executor.solve, case, ENDLESS, cancel, reports.append)
        try:
            eventually(lambda: reports, 120)
            own.kill()
            eventually(lambda: not executor.count_workers())
            reports.clear()
            own.start_scheduler()
            own.add_workers(1)
            eventually(lambda: reports or solve.done(), 120)
            assert not solve.done()
            list(own.workers.values())[-1].kill()
            monkeypatch.setattr(connection, "OUTAGE_TIMEOUT_SECONDS", 2)
            with pytest.raises(ServiceError, match="has no workers"):
                solve.result(60)
        finally:
            cancel.set()


def test_a_wait_for_the_scheduler_ends_by_a_cancel_or_in_time(monkeypatch):
    address, cancel = free_address(), threading.Event()
    cancel.set()
    with closing(ClusterExecutor(address)) as executor, pytest.raises(CancelledError):
        executor.warm_up(cancel)
    monkeypatch.setattr(connection, "OUTAGE_TIMEOUT_SECONDS", 4)
    with pytest.raises(ServiceError, match=f"scheduler at tcp://{address}"):
        ClusterPool(address)


def test_a_worker_with_other_code_refuses_to_solve():
    parts = pickle.dumps(abs), pickle.dumps(-1)
    assert pickle.loads(tasks.call(tasks.DIGEST, *parts)) == 1
    with pytest.raises(ServiceError, match="another version"):
        tasks.call("other", *parts)


def test_tls_admits_only_those_with_a_certificate(tmp_path):
    def variables(authority, cert, key):
        tls = {"CA_FILE": authority}
        for role in ("SCHEDULER", "WORKER", "CLIENT"):
            tls |= {f"{role}__CERT": cert, f"{role}__KEY": key}
        named = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(path) for name, path in tls.items()}
        return named | {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}

    member, stranger = certificate(tmp_path, "member"), certificate(tmp_path, "stranger")
    with LoopbackCluster(tmp_path, variables(member[0], *member)) as secure:
        secure.add_workers(1)

        def clear_with(given):
            command = "clear", "ed13-valve", "--cluster", secure.address
            return run_cli(*command, env=os.environ | given)

        assert clear_with(variables(member[0], *member)).returncode == 0
        outsider = clear_with(variables(member[0], *stranger))
        assert (outsider.returncode, outsider.stderr.count("\n")) == (1, 1)
        assert "cannot reach the Dask scheduler" in outsider.stderr
        assert "tls:// needs certificates" in clear_with({}).stderr
        assert "cannot load" in clear_with(variables(tmp_path / "absent", *member)).stderr
