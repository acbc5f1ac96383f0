"""The Compose files at the root, from a fresh clone."""

import json
import os
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from containers import built_clone, project
from fleetvpp.deploy.containers.deployment_folder import demo_setup
from support import blocks, fleetvpp_process, metered, rows, summary

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    return built_clone(tmp_path_factory)


def test_the_demo_gives_the_local_runs_meters_and_stays_finished(clone, run_once, tmp_path):
    agents = list(demo_setup(live=False).scenario.roles)
    with project(clone) as demo:
        demo.compose("up", "--detach")
        demo.wait_for_end(agents)
        demo.wait_for_health(["broker", "console"])
        run, local = demo.copy("recorder", "/data", tmp_path), run_once("demo", "demo", "--headless")
        assert metered(run) == metered(local)
        assert (summary(run)["complete"], summary(run)["account"]) == (True, summary(local)["account"])
        assert demo.compose("run", "--rm", "-T", "status").count("finished") == len(agents)

        containers = demo.containers()
        assert {name for name, c in containers.items() if c.status == "running"} == {"broker", "console"}
        for name, container in containers.items():
            config, host = container.attrs["Config"], container.attrs["HostConfig"]
            assert (config["User"], host["ReadonlyRootfs"], container.attrs["RestartCount"]) == (
                "10001:10001",
                True,
                0,
            )
            if name != "prepare":
                assert config["Healthcheck"] and host["RestartPolicy"]["Name"] == "on-failure"
            assert {p["HostIp"] for ports in (host["PortBindings"] or {}).values() for p in ports} <= {
                "127.0.0.1"
            }
        mounted = {mount["Name"] for mount in containers["company-a"].attrs["Mounts"]}
        assert mounted == {f"{demo.name}_company-a.{kind}" for kind in ("given", "data")}
        assert list(containers["console"].attrs["NetworkSettings"]["Networks"]) == [f"{demo.name}_desk"]

        store = demo.copy("prepare", "/credentials", tmp_path)
        token = (store / "logins" / "console" / "console.token").read_text().strip()
        url, opener = (
            f"http://127.0.0.1:{demo.ports['CONSOLE']}/api/v1/agents",
            build_opener(ProxyHandler({})),
        )
        with pytest.raises(HTTPError, match="401"):
            opener.open(url)
        assert b"company-a" in opener.open(Request(url, headers={"Authorization": f"Bearer {token}"})).read()

        kept = demo.logs() + json.dumps([container.attrs for container in containers.values()])
        kept += "".join(file.read_text(errors="replace") for file in run.rglob("*") if file.is_file())
        passwords = [file.read_text() for file in (store / "secrets").glob("*.password")]
        assert len(passwords) > len(agents) and not [password for password in passwords if password in kept]
        assert "Traceback" not in demo.logs()


def test_in_the_live_demo_a_charger_needs_its_password_and_its_energy_survives_a_backup(clone, tmp_path):
    with project(clone, COMPOSE_FILE="docker-compose.live.yml") as demo:
        demo.compose("up", "--detach", "yard-gateway", "aggregator")
        demo.wait_for_health(["yard-gateway", "yard", "aggregator", "recorder"])
        lines = demo.copy("yard-gateway", "/given/ocpp.passwords", tmp_path).read_text().split()
        passwords = dict(line.split(":") for line in lines)
        assert list(passwords) == [f"demo-{number}" for number in range(1, 10)]

        def charge(password, expect):
            url = f"ws://127.0.0.1:{demo.ports['OCPP']}/demo-1"
            car = ("--energy-kwh", "0.003", "--meter-every-s", "0.5")
            environment = os.environ | {"FLEETVPP_CHARGER_PASSWORD": password}
            return fleetvpp_process("charger", url, *car, env=environment, expect=expect, timeout=200)

        assert "password is wrong" in charge(passwords["demo-2"], expect=2).stderr
        charge(passwords["demo-1"], expect=0)
        demo.compose("stop")
        assert {container.attrs["State"]["ExitCode"] for container in demo.containers().values()} == {0}
        meters = rows(demo.copy("recorder", "/data", tmp_path) / "meters.csv")
        assert sum(float(row["energy_kwh"]) for row in meters) == pytest.approx(0.003, abs=0.001)
        assert all(
            json.loads(line)["agent"] == "yard" for line in demo.containers()["yard"].logs().splitlines()
        )

        # Without each one's last line, which would start the whole plant.
        examples = (block for block in blocks("operations.md", "sh") if "backup.tar.gz" in block)
        backup, restore = (example.removesuffix("docker compose up --detach\n") for example in examples)
        demo.paste(backup)
        demo.compose("down", "--volumes")
        demo.paste(restore)
        demo.compose("up", "--detach", "recorder")
        demo.wait_for_health(["recorder"])
        assert rows(demo.copy("recorder", "/data", tmp_path / "restored") / "meters.csv") == meters
        store = demo.copy("prepare", "/credentials", tmp_path / "restored")
        assert passwords["demo-1"] in (store / "logins" / "yard-gateway" / "ocpp.passwords").read_text()
