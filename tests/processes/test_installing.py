"""The package works from any folder once installed, with no checkout in reach."""

import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
# By default the new environment borrows this one's dependencies, so that no network is needed.
FRESH = bool(os.environ.get("DSST_TEST_FRESH_INSTALL"))


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_ieee14(shell, source):
    environment, elsewhere = shell.folder / "environment", shell.folder / "elsewhere"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", shell.folder, ROOT)
        (requirement,) = shell.folder.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    call(sys.executable, "-m", "venv", "--without-pip", environment)
    python = environment / "bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-compile"]
    if not FRESH:
        (site,) = environment.glob("lib/*/site-packages")
        (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        pip += ["--no-deps", "--no-build-isolation", "--ignore-installed"]
    call(*pip, requirement)

    (elsewhere / "launcher").mkdir(parents=True)  # a folder of the user's must not be imported
    (elsewhere / "launcher/__init__.py").write_text("raise SystemExit('the wrong launcher')")
    home = call(python, "-c", "import dsst_agents; print(dsst_agents.__file__)", cwd=elsewhere)
    assert home.startswith(str(environment))
    command = [environment / "bin/dsst", "run", "ieee14", "--ticks", 450, "--json"]
    summary = json.loads(call(*command, cwd=elsewhere))
    assert [(n["status"], n["suspects"]) for n in summary["nodes"]] == [("tracking", [3, 8])] * 14
