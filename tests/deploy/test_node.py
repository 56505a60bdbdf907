"""The Node example, with nothing of gridclear but the .proto files."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.harness import Service, certificate, eventually
from tests.support import ROOT, run_tool


@pytest.mark.deployment
def test_it_bids_and_reads_its_schedule(tmp_path):
    folder, protos = tmp_path / "examples/node", tmp_path / "proto/gridclear/v1"
    shutil.copytree(ROOT / "examples/node", folder, ignore=shutil.ignore_patterns("node_modules"))
    protos.mkdir(parents=True)
    for proto in ROOT.glob("proto/gridclear/v1/*.proto"):
        shutil.copy(proto, protos)
    run_tool("npm", "install", "--ignore-scripts", "--no-audit", "--no-fund", cwd=folder)
    cert, key = certificate(tmp_path, "server")
    service = Service(str(tmp_path / "market.db"), tls_cert=cert, tls_key=key)
    try:
        service.client = service.connect(token=service.token("boss", "operator"), tls_ca=cert)
        service.open()
        variables = os.environ | {
            "GRIDCLEAR_SERVER": service.address,
            "GRIDCLEAR_TOKEN": service.token("miller", units=["mill"]),
            "GRIDCLEAR_TLS_CA": str(cert),
        }

        def bid():
            command = ["node", "bid.js", "a", "mill", "20", "35"]
            options = {"capture_output": True, "text": True, "timeout": 60}
            return subprocess.run(command, cwd=folder, env=variables, **options)

        with ThreadPoolExecutor() as threads:
            node = threads.submit(bid)
            eventually(lambda: node.done() or list(service.client.list_orders("a", unit="mill")))
            service.clear()
        # Coal at 20 has room for the mill in the first hour. In the second, gas at 50 is too dear.
        schedule = ["period 1: 20.0 MW at 20.00", "period 2: 0.0 MW at 50.00"]
        assert node.result().stdout.splitlines()[1:] == schedule, node.result().stderr
        late = bid()
        assert late.returncode == 1
        assert "FAILED_PRECONDITION" in late.stderr
    finally:
        service.stop()
