"""The files that `fleetvpp deploy` writes, and what a real Mosquitto makes of them."""

import asyncio
import contextlib
import re
import stat
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import yaml

from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection, MqttTransport
from fleetvpp.deploy.containers.compose_file import compose_text
from fleetvpp.deploy.containers.container import adopt
from fleetvpp.deploy.containers.deployment import Deployment
from fleetvpp.deploy.containers.deployment_folder import demo_setup
from fleetvpp.deploy.containers.logins import hand_out
from fleetvpp.deploy.local.broker import free_port
from fleetvpp.tables.errors import InputError
from support import ROOT, SMALL, copy_small, fleetvpp, mosquitto, tool

GATEWAYS = """
[gateway.gate-a.sites.vans.chargers]
a-1 = { max_current_a = 16, adapter = "plain" }
a-2 = { max_current_a = 16, adapter = "plain" }

[gateway.gate-b]
tags = { card-0451 = "car" }
sites.office.chargers = { b-1 = { max_current_a = 16, adapter = "plain" }, b-2 = { max_current_a = 16 } }
"""
BUS, DEVICES = "fleetvpp/v1/small", "fleetvpp-devices/v1/small"


def live_scenario(folder, gateways=GATEWAYS):
    fleet = '[simulator.fleets.office]\nsessions = "office.csv"'
    return copy_small(folder, ('"simulated"', '"wall"'), (fleet, gateways))


def prepared(folder, scenario, *options, port=0):
    fleetvpp("deploy", scenario, "--out", folder / "out", *options)
    hand_out(folder / "out" / "plan", folder / "store", folder / "volumes", port)
    return folder / "store" / "logins"


@contextlib.contextmanager
def secured(folder, *options):
    """Mosquitto on the files that its container is given, and each login's address for it."""
    tool("openssl")
    port = free_port()
    logins = prepared(folder, live_scenario(folder / "s"), *options, port=port)
    given = folder / "volumes" / "0"
    settings = re.sub("listener .*", "", (given / "mosquitto.conf").read_text()).replace("/given", str(given))

    def address(login):
        return replace(
            BrokerAddress.parse(f"file:{logins / login / 'broker.url'}"), host="127.0.0.1", port=port
        )

    with mosquitto(folder, port, settings):
        yield SimpleNamespace(address=address, logins=logins)


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    with secured(tmp_path_factory.mktemp("plant")) as found:
        yield found


def arrives(plant, sender, receiver, topic):
    """Whether `receiver`, asking for every topic, gets what `sender` publishes."""

    async def main():
        heard = asyncio.Queue()
        reader, writer = (
            Connection(plant.address(receiver), "reader", lambda topic, *_: heard.put_nowait(topic)),
            Connection(plant.address(sender), "writer"),
        )
        async with reader.opened(), writer.opened():
            await reader.subscribe("#")
            writer.publish(topic, b"{}")
            # The broker answers each client in order, so after these it has delivered whatever it will.
            await writer.subscribe("unused")
            await reader.subscribe("unused")
        return heard.qsize() == 1

    return asyncio.run(main())


@pytest.mark.parametrize(
    ("topic", "sender", "receiver", "impostors", "eavesdroppers"),
    [
        (
            f"{BUS}/vans/recorder/Turn",
            "vans",
            "recorder",
            ["office"],
            ["office", "console", "operator", "evpp"],
        ),
        (f"{BUS}/vans/simulator/DepotPlan", "vans", "simulator", ["office"], ["office", "grid", "gate-b"]),
        (
            f"{BUS}/office/gate-b/EndDeviceControls",
            "office",
            "gate-b",
            ["vans", "gate-a"],
            ["vans", "gate-a"],
        ),
        (f"{BUS}/evpp/grid/GridLimits", "evpp", "grid", ["gate-a", "operator", "simulator"], ["gate-a"]),
        (f"{BUS}/grid/gate-a/FeederShare", "grid", "gate-a", ["vans"], ["gate-b"]),
        (f"{BUS}/gate-a/grid/Acknowledgement", "gate-a", "grid", ["gate-b"], ["vans"]),
        (f"{BUS}/gate-a/vans/MeterReadings", "gate-a", "vans", ["gate-b", "device.gate-a.a-1"], ["office"]),
        (f"{BUS}/operator/evpp/Restrictions", "operator", "evpp", ["console", "market", "vans"], ["market"]),
        (f"{BUS}/market/aggregator/Activation", "market", "aggregator", ["operator"], ["console"]),
        (f"{BUS}/console/vans/DepotChanges", "console", "vans", ["office"], ["office"]),
        (
            f"{DEVICES}/a-1/limit",
            "gate-a",
            "device.gate-a.a-1",
            ["gate-b", "vans", "site.vans"],
            ["device.gate-a.a-2"],
        ),
        (
            f"{DEVICES}/a-1/meter",
            "device.gate-a.a-1",
            "gate-a",
            ["device.gate-a.a-2", "site.office"],
            ["gate-b"],
        ),
        (f"{DEVICES}/a-2/meter", "site.vans", "gate-a", ["gate-a"], ["site.office"]),
    ],
)
def test_only_its_sender_may_publish_a_topic_and_only_its_receiver_may_read_it(
    plant, topic, sender, receiver, impostors, eavesdroppers
):
    assert arrives(plant, sender, receiver, topic)
    assert [name for name in impostors if arrives(plant, name, receiver, topic)] == []
    assert [name for name in eavesdroppers if arrives(plant, sender, name, topic)] == []


@pytest.mark.parametrize(
    ("sender", "receiver"), [("vans", "gate-b"), ("grid", "gate-b"), ("gate-a", "office"), ("vans", "office")]
)
def test_even_under_its_own_name_nobody_reaches_another_company_or_its_chargers(plant, sender, receiver):
    assert not arrives(plant, sender, receiver, f"{BUS}/{sender}/{receiver}/EndDeviceControls")


def is_refused(address):
    with pytest.raises(InputError, match="cannot use the MQTT broker") as refusal:
        asyncio.run(address.check())
    return not address.password or address.password not in str(refusal.value)


def test_no_password_and_anothers_password_are_refused(plant):
    assert is_refused(replace(plant.address("vans"), username=None, password=None))
    assert is_refused(replace(plant.address("vans"), username="evpp"))


def test_a_second_client_under_an_agents_name_does_not_displace_it(plant):
    async def main():
        own, other = (MqttTransport(plant.address(login), "small", "evpp") for login in ("evpp", "gate-a"))
        heard, tasks = asyncio.Queue(), []
        for transport in (own, other):
            connected = asyncio.Event()
            tasks.append(
                asyncio.create_task(transport.run(lambda *mail: heard.put_nowait(mail), connected.set))
            )
            await connected.wait()
        other.publish(f"{BUS}/gate-a/evpp/Acknowledgement", b"hello")
        return (await asyncio.wait_for(heard.get(), 10))[1]

    assert asyncio.run(main()) == b"hello"


def test_with_tls_the_broker_must_prove_who_it_is(tmp_path):
    with secured(tmp_path, "--security", "tls") as plant:
        assert arrives(plant, "evpp", "grid", f"{BUS}/evpp/grid/GridLimits")
        assert is_refused(replace(plant.address("evpp"), ca_file=None))
        assert is_refused(replace(plant.address("evpp"), tls=False))
        assert is_refused(replace(plant.address("evpp"), password="wrong"))


@pytest.mark.slow
def test_with_certificates_a_client_is_who_its_certificate_says(tmp_path):
    with secured(tmp_path, "--security", "certificates", "--remote", "office") as plant:
        topic, own = f"{BUS}/office/grid/DERGroupForecasts", plant.address
        asyncio.run(BrokerAddress.parse(f"file:{plant.logins}/office/broker.url").check())
        assert arrives(plant, "office", "grid", topic)
        plant.address = lambda login: replace(own(login), username="office", password="any")
        assert not arrives(plant, "vans", "grid", topic)
        assert is_refused(replace(own("vans"), certificate_file=None, key_file=None))
        foreign = prepared(tmp_path / "other", SMALL, "--security", "certificates") / "vans"
        assert is_refused(
            replace(own("vans"), certificate_file=foreign / "own.crt", key_file=foreign / "own.key")
        )


@pytest.mark.parametrize(
    ("url", "fault"),
    [
        ("mqtt://127.0.0.1?ca=junk", "need mqtts://"),
        ("mqtts://127.0.0.1?key=junk", "key needs cert"),
        ("mqtts://127.0.0.1?ca=none", "none: No such file"),
        ("mqtts://127.0.0.1?cert=junk", "junk: expected PEM"),
        ("file:none", "cannot read the broker's URL"),
        ("file:junk", "junk: expected mqtt://"),
    ],
)
def test_a_bad_certificate_or_url_file_is_named_and_not_shown(url, fault, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "junk").write_text("hush://hush")
    with pytest.raises(InputError, match=fault) as error:
        BrokerAddress.parse(url)
    assert "hush" not in str(error.value)


def test_each_container_is_given_only_its_own_secrets_and_data(plant):
    folder = plant.logins.parent.parent
    mounts = yaml.safe_load((folder / "out" / "docker-compose.yml").read_text())["services"]["prepare"][
        "volumes"
    ]
    volumes = {m.split(".")[0]: folder / m.split(":/")[1] for m in mounts if ".given:" in m}
    given = {name: "".join(file.read_text() for file in path.iterdir()) for name, path in volumes.items()}

    def holders(text):
        return {name for name in given if text in given[name]}

    for name in given.keys() - {"broker"}:
        assert holders(plant.address(name).password) == {name}
    assert holders('"route_id"') == {"vans", "simulator", "recorder"}
    assert holders('"announced"') == {"simulator", "recorder"}
    assert holders("card-0451") == {"gate-b", "recorder"}
    assert (volumes["gate-b"] / "ocpp.passwords").read_text().split(":")[0] == "b-2"
    assert {
        stat.S_IMODE(file.stat().st_mode) for file in (folder / "store").rglob("*") if file.is_file()
    } == {0o600}
    written = "".join(file.read_text() for file in (folder / "out").rglob("*.*"))
    assert not [secret for secret in (folder / "store").rglob("*.password") if secret.read_text() in written]


@pytest.mark.slow
def test_a_changed_plant_keeps_passwords_state_and_edits_and_a_changed_study_starts_afresh(tmp_path):
    def state_survives(folder, scenario):
        deploy, data = partial(prepared, folder, scenario), folder / "data"
        (data / "state").mkdir(parents=True)
        url = (deploy() / "vans" / "broker.url").read_text()
        adopt(deploy() / "vans", data)
        assert not (folder / "out" / "earlier-1").exists()
        (folder / "out" / "docker-compose.yml").write_text("# mine")
        scenario.write_text(scenario.read_text().replace("limit_kw = 60", "limit_kw = 50"))
        assert adopt(deploy() / "vans", data).scenario.sbvpp["vans"].limit_kw == 50
        assert (deploy() / "vans" / "broker.url").read_text() == url
        assert (folder / "out" / "earlier-1" / "docker-compose.yml").read_text() == "# mine"
        return (data / "state").exists(), (data / "earlier-1" / "state").exists()

    assert state_survives(tmp_path / "live", live_scenario(tmp_path / "a")) == (True, False)
    assert state_survives(tmp_path / "study", copy_small(tmp_path / "b")) == (False, True)


def test_a_login_keeps_no_file_that_it_no_longer_uses(tmp_path):
    tool("openssl")
    scenario = tmp_path / "bare.toml"
    scenario.write_text(
        'version = 1\nname = "b"\nstart = 2026-06-02\ndays = 1\ndvpp.d.feeders.f.limit_kw = 1'
    )
    assert (prepared(tmp_path, scenario, "--security", "tls") / "operator" / "ca.crt").exists()
    assert [file.name for file in (prepared(tmp_path, scenario) / "operator").iterdir()] == ["broker.url"]


def test_names_and_paths_stay_text_in_the_compose_file(tmp_path):
    gateway = '[gateway.no]\nocpp.passwords_file = "p"\nsites.vans.chargers."a/ b" = { max_current_a = 16 }'
    scenario = live_scenario(tmp_path / 'a$HOME: "b', gateway)
    scenario.with_name("p").touch()
    fleetvpp("deploy", scenario, "--out", tmp_path / "out")
    service = yaml.safe_load((tmp_path / "out" / "docker-compose.yml").read_text())["services"]["no"]
    assert service["command"][-1] == "no"
    assert service["volumes"][-1]["source"] == f'{tmp_path}/a$$HOME: "b/p'
    assert service["ports"] == ["${FLEETVPP_OCPP_BIND:-127.0.0.1}:9000:9000"]


@pytest.mark.parametrize(
    ("change", "options", "fault"),
    [
        (("", ""), ["--remote", "nobody"], "has no agent 'nobody'"),
        (("", ""), ["--remote", "vans"], "would travel in the clear"),
        (("", ""), ["--host", "a,DNS:b"], "--host: "),
        (("gate-a", "status"), [], "'status' cannot be a container's name"),
        (("b-1", "a-1"), [], "gateway.gate-a also commands"),
        (('"plain"', '"plain", root = "fleetvpp/v1/small/evpp"'), [], "cannot be a device's"),
        (('"plain"', '"plain", root = "x\\ntopic y"'), [], "cannot be a device's"),
        (("tags =", 'ocpp.passwords_file = "none"\ntags ='), [], "ocpp.passwords_file: there is no file"),
    ],
)
def test_what_cannot_be_deployed_is_refused_before_anything_is_written(change, options, fault, tmp_path):
    scenario = live_scenario(tmp_path / "s", GATEWAYS.replace(*change))
    assert fault in fleetvpp("deploy", scenario, "--out", tmp_path / "out", *options, expect=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("name", "live"), [("docker-compose.yml", False), ("docker-compose.live.yml", True)])
def test_the_demos_compose_files_are_current(name, live):
    assert (ROOT / name).read_text() == compose_text(demo_setup(live), Deployment()), "run `make compose`"
