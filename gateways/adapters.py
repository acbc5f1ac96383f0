"""Finds a charger's adapter, and fills in its topics."""

import tomllib
from functools import cache
from pathlib import Path
from string import Template
from typing import NamedTuple

from fleetvpp.protocol.scenario.adapter import Adapter, Value
from fleetvpp.protocol.scenario.gateway import ChargerConfig, GatewayConfig


@cache
def built_in_adapters() -> dict[str, Adapter]:
    content = tomllib.loads(Path(__file__).with_name("adapters.toml").read_text(encoding="utf-8"))
    return {name: Adapter.model_validate(table) for name, table in content.items()}


def adapter_of(gateway: GatewayConfig, charger: ChargerConfig) -> Adapter:
    return gateway.adapters.get(charger.adapter) or built_in_adapters()[charger.adapter]


class Topics(NamedTuple):
    """One charger's."""

    adapter: Adapter
    names: dict[str, str]

    @classmethod
    def of(cls, plant: str, gateway: GatewayConfig, charger_id: str, charger: ChargerConfig) -> "Topics":
        adapter = adapter_of(gateway, charger)
        names = {"plant": plant, "device": charger.device or charger_id}
        return cls(adapter, names | {"root": charger.root or Template(adapter.root).safe_substitute(names)})

    def fill(self, template: str) -> str:
        return Template(template).substitute(self.names)

    def of_values(self, *values: Value | None) -> set[str]:
        return {self.fill(value.topic) for value in values if value}

    @property
    def metered(self) -> set[str]:
        adapter = self.adapter
        return self.of_values(adapter.power_w, adapter.energy_wh, adapter.soc_percent, *adapter.current_a)

    @property
    def heard(self) -> set[str]:
        adapter = self.adapter
        confirmations = (command.confirmed_by for command in (*adapter.limit, *adapter.pause))
        return self.metered | self.of_values(adapter.online, adapter.plugged, *confirmations)

    @property
    def commanded(self) -> set[str]:
        return {self.fill(command.topic) for command in (*self.adapter.limit, *self.adapter.pause)}
