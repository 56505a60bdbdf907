"""What a user installs is whole, and works outside the checkout."""

import sys
import tomllib

import pytest

from tests.support import ROOT, run_tool


def test_every_package_is_listed_for_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([name, *init.parent.relative_to(ROOT / folder).parts])
        for name, folder in settings["package-dir"].items()
        for init in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(settings["packages"])


@pytest.mark.deployment
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(source, tmp_path):
    run_tool(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip, target = tmp_path / "env/bin/pip", f"git+file://{ROOT}"
    if source == "wheel":
        run_tool("git", "clone", "--quiet", ROOT, "clone", cwd=tmp_path)
        run_tool(pip, "wheel", "--no-deps", "./clone", cwd=tmp_path)
        [target] = tmp_path.glob("gridclear-*.whl")
    run_tool(pip, "install", "-c", ROOT / "constraints.txt", target, cwd=tmp_path)
    demo = tmp_path / "env/bin/gridclear", "demo", "--time-limit", 1
    assert "gridclear_" in run_tool(*demo, cwd=tmp_path)
    assert (tmp_path / "gridclear-demo.html").stat().st_size > 100_000
