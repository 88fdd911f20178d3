from pathlib import Path

import numpy as np
import pytest

from dsst_agents.errors import InputError
from dsst_agents.scenario import load_scenario

SHARED = Path(__file__).parents[3] / "shared" / "data"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load four sensors on a ring, with changes. Keywords are dotted keys with __ for the dot."""
    monkeypatch.chdir(tmp_path)

    def load(**changes):
        base = {
            "plant": {"dt": 0.02, "A": np.eye(3), "C": np.ones((4, 3))},
            "network": {"graph": "ring"},
            "security": {"max_attacked": 1},
        }
        return load_scenario(base, {k.replace("__", "."): v for k, v in changes.items()})

    return load


@pytest.fixture
def refusal(load):
    """The message with which the same is refused."""

    def refusal(**changes):
        with pytest.raises(InputError) as caught:
            load(**changes)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return refusal


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the third-party data files are not here")
    return SHARED
