"""How a scenario is deployed: the choices of `fleetvpp deploy`, and who gets a login."""

import ipaddress
import re
from typing import Annotated, Literal

from pydantic import AfterValidator

from fleetvpp.protocol.base import Name, Section
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import CONSOLE

BROKER = "broker"
# Inside a container.
GIVEN_FOLDER = "/given"
DATA_FOLDER = "/data"
OCPP_FOLDER = "/run/ocpp"
FEED_FOLDER = "/run/feed"
PLANT_FILE = "plant"
METRICS_PORT = 9100
CONSOLE_PORT = 8080
OCPP_PORT = 9000


def _host_name(text: str) -> str:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        if not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9.-]{0,251}[A-Za-z0-9])?", text):
            raise ValueError(f"{text!r} is not a host name or an IP address") from None
    return text


class Deployment(Section):
    version: Literal[1] = 1
    security: Literal["passwords", "tls", "certificates"] = "passwords"
    host: Annotated[str, AfterValidator(_host_name)] = "127.0.0.1"  # The broker, as seen from outside.
    remote: list[Name] = []  # Agents that run elsewhere.

    @property
    def has_tls(self) -> bool:
        return self.security != "passwords"

    @property
    def broker_port(self) -> int:
        return 8883 if self.has_tls else 1883

    @property
    def published_port(self) -> int:
        """Not the standard one, which a broker on the host may well have."""
        return 10_000 + self.broker_port

    def agents(self, scenario: Scenario) -> list[str]:
        return [name for name in scenario.roles if name not in self.remote]

    def containers(self, scenario: Scenario) -> list[str]:
        """Those that are given a volume with their login, in the order in which `prepare` mounts them."""
        return [BROKER, CONSOLE, *self.agents(scenario)]
