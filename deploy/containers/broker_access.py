"""Mosquitto's settings, and its access list: a login speaks only as itself and hears only its own mail."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from fleetvpp.deploy.containers.deployment import GIVEN_FOLDER, Deployment
from fleetvpp.deploy.local.plant_name import fingerprint
from fleetvpp.gateways.mqtt.devices import device_topics
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import CLOCK, RECORDER, SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.protocol.topics import ROOT, Address, inbox_filter, topic
from fleetvpp.tables.errors import InputError

SETTINGS_FILE = "mosquitto.conf"
ACL_FILE = "mosquitto.acl"
PASSWORDS_FILE = "mosquitto.passwords"
# The agents' own limit on a message, with room for its topic.
MOST_PACKET_BYTES = 64 * 2**20 + 1024


class Rule(NamedTuple):
    access: str  # read, write or deny
    topic: str


def access_rules(setup: Setup) -> dict[str, list[Rule]]:
    """By login."""
    scenario, plant = setup.scenario, setup.plant
    rules: dict[str, list[Rule]] = {}
    for name in (*scenario.roles, *scenario.outsiders):
        rules[name] = [
            Rule("deny", topic(plant, Address(name, stranger, "+")))
            for stranger in _strangers(scenario, name)
        ]
        # A DVPP may limit a company's gateway, but command only its own plugs.
        rules[name] += [
            Rule("deny", topic(plant, Address(name, gateway, "EndDeviceControls")))
            for gateway, config in scenario.gateway.items()
            if name in scenario.dvpp and name not in map(scenario.owner_of, config.sites)
        ]
        for own in _participants(scenario, name):
            rules[name] += [
                Rule("write", topic(plant, Address(own, "+", "+"))),
                Rule("read", inbox_filter(plant, own)),
            ]
    for login, rule in (*_device_rules(scenario), *_publisher_rules(scenario)):
        rules.setdefault(login, []).append(rule)
    return {login: list(dict.fromkeys(own)) for login, own in rules.items()}


def _device_rules(scenario: Scenario) -> Iterator[tuple[str, Rule]]:
    """Each device has a login, and so has each site, for a hub such as evcc that speaks for several."""
    commanders: dict[str, str] = {}
    for gateway, config in scenario.gateway.items():
        sites = {
            key: name for name, site in config.sites.items() for key in (*site.chargers, f"{name}/meter")
        }
        for key, (heard, commanded) in device_topics(scenario, gateway).items():
            logins = (_login(f"device.{gateway}.{key}"), _login(f"site.{sites[key]}"))
            for name in sorted(heard | commanded):
                if not _is_plain_topic(name):
                    raise InputError(f"gateway.{gateway}: the topic {name!r} of {key!r} cannot be a device's")
                if name in commanded and commanders.setdefault(name, gateway) != gateway:
                    raise InputError(f"gateway.{gateway}: gateway.{commanders[name]} also commands {name!r}")
            for topics, own, theirs in ((heard, "read", "write"), (commanded, "write", "read")):
                for name in sorted(topics):
                    yield gateway, Rule(own, name)
                    yield from ((login, Rule(theirs, name)) for login in logins)


def _publisher_rules(scenario: Scenario) -> Iterator[tuple[str, Rule]]:
    """Whoever publishes a feed's prices on the plant's own broker has a login for that one topic."""
    of_devices = {rule.topic for _, rule in _device_rules(scenario)}
    for name, feed in scenario.feed.items():
        if feed.topic and not (feed.broker or feed.broker_variable):
            if not _is_plain_topic(feed.topic) or feed.topic in of_devices:
                raise InputError(f"feed.{name}.topic: {feed.topic!r} cannot be a topic for prices")
            yield name, Rule("read", feed.topic)
            yield _login(f"publisher.{name}"), Rule("write", feed.topic)


def _is_plain_topic(name: str) -> bool:
    """Whether it fits on a line of the access list, and lies outside the plant's and the broker's own."""
    return name.isprintable() and name == name.strip() and not name.startswith((ROOT, "$"))


def _login(name: str) -> str:
    """It must also do as a file's name and a certificate's subject."""
    plain = re.sub(r"[^A-Za-z0-9._-]", "_", name)
    return name if plain == name and len(name) <= 64 else f"{plain[:55]}-{fingerprint(name)}"


def _participants(scenario: Scenario, name: str) -> list[str]:
    """On simulated time the simulator's process also hosts the clock."""
    return [name, CLOCK] if name == SIMULATOR and scenario.clock == "simulated" else [name]


def _strangers(scenario: Scenario, name: str) -> Iterator[str]:
    """A company has no business with another, nor an owner with a gateway that has none of its chargers."""
    if name in scenario.sbvpp:
        yield from (company for company in scenario.sbvpp if company != name)
    for gateway, config in scenario.gateway.items():
        owners = {scenario.owner_of(site) for site in config.sites}
        # A DVPP also sends its companies' limits and shares straight to their gateways.
        owners.update(filter(None, map(scenario.distributor_of, owners & scenario.sbvpp.keys())))
        strangers = [owner for owner in (*scenario.sbvpp, *scenario.dvpp) if owner not in owners]
        if name == gateway:
            yield from strangers
        elif name in strangers:
            yield gateway
    if feed := scenario.feed.get(name):  # It is the one container that reads from the internet.
        yield from (other for other in scenario.roles if other not in (name, RECORDER, *feed.sites))


def acl_text(setup: Setup) -> str:
    lines = [f"# Topics are {ROOT}/PLANT/SOURCE/DESTINATION/NOUN. Whatever is not listed is refused."]
    for login, rules in access_rules(setup).items():
        lines += ["", f"user {login}", *(f"topic {rule.access} {rule.topic}" for rule in rules)]
    return "\n".join(lines) + "\n"


def settings_text(deployment: Deployment) -> str:
    lines = [
        f"listener {deployment.broker_port} 0.0.0.0",
        "allow_anonymous false",
        f"password_file {GIVEN_FOLDER}/{PASSWORDS_FILE}",
        f"acl_file {GIVEN_FOLDER}/{ACL_FILE}",
    ]
    if deployment.has_tls:
        lines += [
            f"cafile {GIVEN_FOLDER}/ca.crt",
            f"certfile {GIVEN_FOLDER}/own.crt",
            f"keyfile {GIVEN_FOLDER}/own.key",
        ]
    if deployment.security == "certificates":
        lines += ["require_certificate true", "use_identity_as_username true"]
    lines += [
        "# Agents keep each message until it is acknowledged, so the broker needs no storage.",
        "persistence false",
        f"max_packet_size {MOST_PACKET_BYTES}",
        "# Without this, each round trip waits 40 ms or more.",
        "set_tcp_nodelay true",
    ]
    return "\n".join(lines) + "\n"
