"""Finds a charger's adapter, and fills in its topics."""

import tomllib
from functools import cache, cached_property
from pathlib import Path
from string import Template

from fleetvpp.protocol.scenario.adapter import Adapter, Value
from fleetvpp.protocol.scenario.gateway import ChargerConfig, GatewayConfig


@cache
def built_in_adapters() -> dict[str, Adapter]:
    content = tomllib.loads(Path(__file__).with_name("adapters.toml").read_text(encoding="utf-8"))
    return {name: Adapter.model_validate(table) for name, table in content.items()}


def adapter_of(gateway: GatewayConfig, charger: ChargerConfig) -> Adapter:
    return gateway.adapters.get(charger.adapter) or built_in_adapters()[charger.adapter]


class Topics:
    """One charger's."""

    def __init__(self, adapter: Adapter, names: dict[str, str]) -> None:
        self.adapter = adapter
        self._names = names
        self._filled: dict[str, str] = {}

    @classmethod
    def of(cls, plant: str, gateway: GatewayConfig, charger_id: str, charger: ChargerConfig) -> "Topics":
        adapter = adapter_of(gateway, charger)
        names = {"plant": plant, "device": charger.device or charger_id}
        return cls(adapter, names | {"root": charger.root or Template(adapter.root).safe_substitute(names)})

    def fill(self, template: str) -> str:
        if template not in self._filled:
            self._filled[template] = Template(template).substitute(self._names)
        return self._filled[template]

    def of_values(self, *values: Value | None) -> set[str]:
        return {self.fill(value.topic) for value in values if value}

    @cached_property
    def metered(self) -> set[str]:
        adapter = self.adapter
        return self.of_values(adapter.power_w, adapter.energy_wh, adapter.soc_percent, *adapter.current_a)

    @cached_property
    def stated(self) -> set[str]:
        """Those with what the vehicle needs."""
        return self.of_values(self.adapter.departure, self.adapter.needed_wh, self.adapter.battery_wh)

    @cached_property
    def heard(self) -> set[str]:
        adapter = self.adapter
        confirmations = (command.confirmed_by for command in (*adapter.limit, *adapter.pause))
        return (
            self.metered
            | self.stated
            | self.of_values(adapter.online, adapter.plugged, adapter.turn, *confirmations)
        )

    @cached_property
    def commanded(self) -> set[str]:
        return {self.fill(command.topic) for command in (*self.adapter.limit, *self.adapter.pause)}
