"""Compose projects for tests: started by Compose itself, then watched and broken through Docker's SDK."""

import fcntl
import io
import os
import re
import secrets
import shlex
import subprocess
import tarfile
import time
from contextlib import closing, contextmanager
from functools import cache

import docker
import pytest

import stand_in
from fleetvpp.deploy.local.broker import free_port
from support import tool, wait_until

IMAGE = "fleetvpp:test"
BUILD = {"BASE_IMAGE": stand_in.BASE}


@cache
def compose_command():
    """FLEETVPP_COMPOSE names one; by default the plugin, or else docker-compose."""
    if chosen := os.environ.get("FLEETVPP_COMPOSE"):
        return chosen.split()
    has_plugin = subprocess.run([tool("docker"), "compose", "version"], capture_output=True).returncode == 0
    return ["docker", "compose"] if has_plugin else [tool("docker-compose")]


def built_clone(tmp_path_factory):
    """A fresh clone whose image has been built, once for all workers."""
    tool("docker")
    tool("debootstrap")
    if os.geteuid() or subprocess.run(["docker", "info"], capture_output=True).returncode:
        lacking = pytest.fail if os.environ.get("FLEETVPP_REQUIRE_TOOLS") else pytest.skip
        lacking("building the stand-in image needs root and a running Docker engine")
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with (base / "clone.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (base / "built").exists():
            stand_in.make_base()
            stand_in.fill_wheels(stand_in.fresh_clone(base / "clone") / "wheels")
            environment = os.environ | BUILD | {"FLEETVPP_IMAGE": IMAGE}
            stand_in.run(*compose_command(), "build", cwd=base / "clone", env=environment)
            (base / "built").touch()
    return base / "clone"


class Project:
    def __init__(self, folder, client, settings):
        self.folder, self.client, self.name = folder, client, f"fleetvpp-test-{secrets.token_hex(3)}"
        self.ports = {kind: free_port() for kind in ("MQTT", "CONSOLE", "OCPP")}
        ports = {f"FLEETVPP_{kind}_PORT": str(port) for kind, port in self.ports.items()}
        own = {"COMPOSE_PROJECT_NAME": self.name, "COMPOSE_HTTP_TIMEOUT": "300", "FLEETVPP_IMAGE": IMAGE}
        self._environment = os.environ | BUILD | ports | own | settings

    def compose(self, *arguments):
        return stand_in.run(*compose_command(), *arguments, cwd=self.folder, env=self._environment, input="")

    def paste(self, example):
        """Lines of the manual, for this project, its image and the Compose at hand."""
        example = re.sub(r"fleetvpp:[\d.]+", IMAGE, example).replace("plant-compose", self.name)
        script = example.replace("docker compose", shlex.join(compose_command()))
        stand_in.run("sh", "-ec", script, cwd=self.folder, env=self._environment, input="", timeout=200)

    def containers(self):
        labels = [f"com.docker.compose.project={self.name}", "com.docker.compose.oneoff=False"]
        found = self.client.containers.list(all=True, filters={"label": labels})
        return {container.labels["com.docker.compose.service"]: container for container in found}

    def network(self, name):
        return self.client.networks.get(f"{self.name}_{name}")

    def logs(self):
        return "".join(f"== {name}\n{c.logs().decode()}" for name, c in self.containers().items())

    def copy(self, service, path, folder):
        stream, found = self.containers()[service].get_archive(path)
        with tarfile.open(fileobj=io.BytesIO(b"".join(stream))) as archive:
            archive.extractall(folder, filter="data")
        return folder / found["name"]

    def wait_for_end(self, agents, seconds=300):
        containers = self.containers()
        for name in agents:
            wait_until(lambda name=name: _has_finished(containers[name]), seconds)

    def wait_for_health(self, services):
        containers = self.containers()
        for name in services:
            wait_until(lambda name=name: _state(containers[name])["Health"]["Status"] == "healthy")


def _state(container):
    time.sleep(0.2)  # Each look costs the engine far more than it costs us.
    container.reload()
    return container.attrs["State"]


def _has_finished(container):
    state = _state(container)
    return (state["Status"], state["ExitCode"]) == ("exited", 0)


@contextmanager
def project(folder, **settings):
    with closing(docker.from_env(version="auto", timeout=300)) as client:
        made = Project(folder, client, settings)
        try:
            yield made
        except BaseException:
            print(made.logs())
            raise
        finally:
            made.compose("down", "--volumes", "--remove-orphans", "--timeout", "1")
