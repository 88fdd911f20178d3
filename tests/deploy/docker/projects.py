"""A deployment in containers, handled with the commands that a user would type."""

import json
import secrets

from tests.deploy.support import DSST, free_ports, tracking, until

# `ieee14` at 10 ticks a second. At its own 50, the containers need all of two good cores, and on
# slower ones nodes skip ticks whatever the fault under test.
CALM_GRID = [
    *("--set", "plant.dt=0.1"),
    *("--set", "events=[{at: 60, spoof: [3, 8], attack: stealthy, size: 5}]"),
]


class Deployment:
    def __init__(self, engine, folder, env=None):
        self.engine, self.folder, self.env = engine, folder, env

    def run(self, *command, **options):
        return self.engine.run(*command, **{"cwd": self.folder, "env": self.env, **options})

    def dsst(self, *arguments, **options):
        return self.run(*DSST, *arguments, **options)

    def status(self):
        done = self.dsst("status", "--json", code=None)
        return done.stderr if done.returncode else json.loads(done.stdout)

    def wait(self, accept, timeout=120, every=0.5):
        return until(self.status, lambda s: isinstance(s, dict) and accept(s), timeout, every)

    def wait_tracking(self, timeout=120, **expected):
        return self.wait(lambda status: tracking(status, **expected), timeout)


class Project(Deployment):
    def __init__(self, engine, folder):
        self.name, (self.port,) = f"dsst-test-{secrets.token_hex(3)}", free_ports(1)
        env = {"COMPOSE_PROJECT_NAME": self.name, "DSST_PORT": str(self.port)}
        super().__init__(engine, folder, env)
        plugin = not engine.run("docker", "compose", "version", code=None).returncode
        self._compose = ["docker", "compose"] if plugin else ["docker-compose"]

    def compose(self, *arguments, **options):
        return self.run(*self._compose, *arguments, **options)

    def python(self, service, program, *arguments):
        """What a program prints in a running container."""
        return self.compose("exec", "-T", service, "python", "-c", program, *arguments).stdout

    def inspect(self, *services):
        containers = self.compose("ps", "--all", "--quiet", *services).stdout.split()
        found = json.loads(self.engine.docker("inspect", *containers))
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def address(self, service, network="default"):
        networks = self.inspect(service)[service]["NetworkSettings"]["Networks"]
        return networks[f"{self.name}_{network}"]["IPAddress"]

    def wait(self, accept, timeout=120, every=0.5):
        try:
            return super().wait(accept, timeout, every)
        except AssertionError as error:
            error.add_note(self.compose("logs", "--tail", "5", code=None).stdout)
            raise

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.compose("down", "--volumes", "--timeout", "1")
