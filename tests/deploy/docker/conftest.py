import os
import secrets
from contextlib import ExitStack

import pytest

from tests.deploy.docker.engines import (
    Engine,
    base_archive,
    can_start_engines,
    environment,
    import_base,
    private_engine,
)
from tests.deploy.docker.projects import Project
from tests.deploy.support import ROOT

if not os.environ.get("DSST_TEST_DOCKER"):
    pytest.skip(
        "the tests of Compose and Swarm; `make test-docker` runs them", allow_module_level=True
    )


@pytest.fixture(scope="session")
def engine(tmp_path_factory):
    """The user's engine, or else a private one."""
    with ExitStack() as stack:
        if not (engine := Engine(environment())).answers():
            if not can_start_engines():
                pytest.fail("no Docker engine answers; start one, or run `bash .ci/docker` as root")
            engine = stack.enter_context(private_engine("solo"))
            import_base(engine, base_archive(tmp_path_factory.mktemp("base")))
        engine.env["DSST_IMAGE"] = image = f"dsst-test:{secrets.token_hex(4)}"
        stack.callback(engine.docker, "image", "rm", image, code=None)
        yield engine


@pytest.fixture(scope="session")
def image(engine):
    """Built already if the committed file was brought up."""
    if not engine.docker("image", "ls", "--quiet", engine.env["DSST_IMAGE"]):
        Project(engine, ROOT).compose("build", timeout=900)
    return engine.env["DSST_IMAGE"]
