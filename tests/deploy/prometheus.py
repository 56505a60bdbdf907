"""Debian's Prometheus, on loopback and in a folder of its own."""

import json
import shutil
import subprocess
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlencode

import yaml

from benchmarks.serving import free_address
from tests.support import ROOT

FOLDER = ROOT / "deploy/prometheus"


class Prometheus:
    """It runs the shipped files, with only the targets and the intervals changed."""

    def __init__(self, folder, *targets):
        settings = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
        settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        settings["scrape_configs"][0]["static_configs"] = [{"targets": list(targets)}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
        shutil.copy(FOLDER / "alerts.yml", folder)
        self._address = free_address()
        flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
        command = ["prometheus", *flags, f"--web.listen-address={self._address}"]
        with (folder / "prometheus.log").open("ab") as log:
            self._process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)

    def values(self, query):
        """The query's values that are numbers, each with its labels."""
        query = query.replace("$market", ".*").replace("$__rate_interval", "5m")
        with suppress(ConnectionError), closing(HTTPConnection(self._address, timeout=30)) as http:
            http.request("GET", "/api/v1/query?" + urlencode({"query": query}))
            if (response := http.getresponse()).status != 503:
                answer = json.load(response)
                assert answer["status"] == "success", (query, answer)
                found = answer["data"]["result"]
                return [
                    (s["metric"], float(s["value"][1])) for s in found if s["value"][1] != "NaN"
                ]
        return []  # it is still starting

    def firing(self):
        return {labels["alertname"] for labels, _ in self.values('ALERTS{alertstate="firing"}')}

    def close(self):
        self._process.kill()
        self._process.wait()
