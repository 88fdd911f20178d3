"""Shows that each term of a bound is needed: delete it in a copy, and its test must fail.

`python -m tests.deletions [WORD ...]` runs those whose file or name has one of the words.
"""

import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.kalman.deletions import DELETIONS as KALMAN
from tests.window.deletions import DELETIONS as WINDOW

ROOT = Path(__file__).parents[1]
DELETIONS = [*WINDOW, *KALMAN]


def is_caught(deletion):
    term, path, old, new, test = deletion
    with tempfile.TemporaryDirectory() as folder:
        for name in ("benchmarks", "dsst_agents", "launcher", "tests", "topologies"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        Path(folder, path).write_text((ROOT / path).read_text().replace(old, new))
        command = [sys.executable, "-m", "pytest", "-q", "-x", "--tb=line", test]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    # A test that merely trips over a name which the deletion broke shows nothing.
    caught = done.returncode == 1 and "NameError" not in done.stdout
    print("caught" if caught else f"MISSED\n{done.stdout}", path, term, sep="  ", flush=True)
    return caught


def main(words):
    chosen = [each for each in DELETIONS if not words or any(w in each[0] + each[1] for w in words)]
    with ThreadPoolExecutor(2) as pool:
        caught = sum(pool.map(is_caught, chosen))
    print(f"{caught} of {len(chosen)} deletions were caught")
    return not chosen or caught < len(chosen)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
