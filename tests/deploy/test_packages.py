"""The Dockerfile, Compose, Kubernetes and systemd files, as far as they go with no engine."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml

from benchmarks.serving import free_address
from tests.support import GRIDCLEAR, ROOT, as_user, run_tool

pytestmark = pytest.mark.deployment
DEPLOY = ROOT / "deploy"


def test_compose_is_valid_and_has_no_default_password(tmp_path):
    def config(**passwords):
        (tmp_path / "env").write_text("".join(f"{k}={v}\n" for k, v in passwords.items()))
        files = "--file", DEPLOY / "compose.yml", "--env-file", tmp_path / "env"
        return run_tool("docker-compose", *files, "config", env={"PATH": os.defpath})

    passwords = {"POSTGRES_PASSWORD": "one", "GRAFANA_PASSWORD": "two"}
    for missing in passwords:
        with pytest.raises(AssertionError, match=r"set it in deploy/\.env"):
            config(**passwords | {missing: ""})
    services = yaml.safe_load(config(**passwords))["services"]
    assert set(services) == {"gridclear", "postgres", "prometheus", "grafana"}
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        sources = [volume.partition(":")[0] for volume in service["volumes"]]
        assert all(Path(source).is_dir() for source in sources if source.startswith("/"))


def test_the_kubernetes_manifests_fit_the_schema():
    import kubernetes_validate

    manifests = list(yaml.safe_load_all((DEPLOY / "kubernetes/gridclear.yml").read_text()))
    for manifest in manifests:
        kubernetes_validate.validate(manifest, "1.30", strict=True)
    [container] = manifests[0]["spec"]["template"]["spec"]["containers"]
    container["readinessProbe"]["grpc"]["prot"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifests[0], "1.30", strict=True)


def test_systemd_accepts_the_unit(tmp_path):
    unit = (DEPLOY / "systemd/gridclear.service").read_text()
    file = tmp_path / "gridclear.service"
    file.write_text(unit.replace("/opt/gridclear/bin/gridclear", GRIDCLEAR))
    # It only warns of a key that it does not know.
    assert file.name not in run_tool("systemd-analyze", "verify", file)


class Image:
    """Follows the Dockerfile's steps, with its absolute paths moved under `root`."""

    def __init__(self, root):
        self.root = self.folder = root
        self.variables, self.user, self.commands = {}, None, {}
        (root / "bin").mkdir()
        (root / "bin/python").symlink_to("/usr/bin/python3")  # Debian's is the base image's 3.11
        text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ")
        text = re.sub(r'(?<=[\s="])/(?=src|opt|var)', f"{root}/", text)
        for step, rest in re.findall(r"^([A-Z]+) (.*)", text, re.MULTILINE):
            self._follow(step, rest)

    def _follow(self, step, rest):
        if step == "WORKDIR":
            self.folder = Path(rest)
            self.folder.mkdir(exist_ok=True)
        elif step == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in sources:
                assert f"!{source}" in (ROOT / ".dockerignore").read_text().split()
                if (ROOT / source).is_dir():
                    ignore = shutil.ignore_patterns("__pycache__")
                    shutil.copytree(ROOT / source, self.folder / target, ignore=ignore)
                else:
                    shutil.copy(ROOT / source, self.folder / target)
        elif step == "RUN":
            outer = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
            variables = outer | {"PATH": f"{self.root}/bin:{os.defpath}"}
            run_tool("sh", "-c", f"umask 022; {rest}", cwd=self.folder, env=variables)
        elif step == "ENV":
            pairs = shlex.split(rest.replace("$PATH", os.defpath))
            self.variables |= dict(pair.split("=", 1) for pair in pairs)
        elif step == "USER":
            self.user, self.group = map(int, rest.split(":"))
        elif step in ("HEALTHCHECK", "ENTRYPOINT", "CMD"):
            self.commands[step] = json.loads(rest[rest.index("[") :])
        else:
            assert step in ("FROM", "COPY", "VOLUME", "EXPOSE")

    def start(self, command):
        command = as_user(self.user, self.group, command)
        return subprocess.Popen(command, cwd=self.folder, env=self.variables)


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="it changes user, as root")
def test_the_dockerfiles_steps_give_a_healthy_service_that_is_not_root():
    with tempfile.TemporaryDirectory(prefix="gridclear-image-") as name:
        Path(name).chmod(0o755)
        image, address = Image(Path(name)), free_address()
        shutil.rmtree(image.root / "src")  # the last stage has no sources
        assert image.user
        image.variables |= {
            "GRIDCLEAR_LISTEN": address,
            "GRIDCLEAR_SERVER": address,
            "GRIDCLEAR_METRICS_LISTEN": free_address(),
        }

        def healthy():
            return image.start(image.commands["HEALTHCHECK"]).wait(60) == 0

        assert not healthy()
        server = image.start([*image.commands["ENTRYPOINT"], *image.commands["CMD"]])
        try:
            assert image.start(["gridclear", "health", "--wait", "400"]).wait() == 0
            assert healthy()
            assert image.start(["gridclear", "clear", "ed3-valve"]).wait(120) == 0
            assert list(Path(image.variables["NUMBA_CACHE_DIR"]).rglob("*.nbc"))
            assert image.start(["python", "-c", "import distributed, psycopg"]).wait(60) == 0
            server.terminate()
            assert server.wait(60) == 0
        finally:
            server.kill()
            server.wait()
