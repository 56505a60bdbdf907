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
def test_a_copy_installed_from_a_wheel_or_from_git_runs_the_demo(tmp_path):
    run_tool(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip, report = tmp_path / "env/bin/pip", tmp_path / "gridclear-demo.html"
    run_tool("git", "clone", "--quiet", ROOT, "clone", cwd=tmp_path)
    run_tool(pip, "wheel", "--no-deps", "./clone", cwd=tmp_path)
    [wheel] = tmp_path.glob("gridclear-*.whl")
    install = pip, "install", "--no-compile", "-c", ROOT / "constraints.txt"
    run_tool(*install, wheel, cwd=tmp_path)
    demo = tmp_path / "env/bin/gridclear", "demo", "--time-limit", 1
    assert "gridclear_" in run_tool(*demo, cwd=tmp_path)
    assert report.stat().st_size > 100_000

    def installed():
        listed = run_tool(pip, "show", "--files", "gridclear", cwd=tmp_path).split()
        return {name for name in listed if name.startswith("gridclear/")}

    from_wheel = installed()
    run_tool(*install, "--force-reinstall", "--no-deps", f"git+file://{ROOT}", cwd=tmp_path)
    assert installed() == from_wheel != set()
