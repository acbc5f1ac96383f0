"""Finds the broker that a device's or a feed's topics are on."""

import os

from fleetvpp.agents.runtime.mqtt import BrokerAddress
from fleetvpp.protocol.scenario.gateway import OtherBroker
from fleetvpp.tables.errors import InputError


def broker_of(config: OtherBroker, plant_broker: BrokerAddress | None, place: str) -> BrokerAddress:
    url = config.broker
    if config.broker_variable and not (url := os.environ.get(config.broker_variable)):
        raise InputError(f"{place}.broker_variable: {config.broker_variable} is not set")
    try:
        broker = BrokerAddress.parse(url) if url else plant_broker
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if broker is None:
        raise InputError(f"{place}: an MQTT device needs a broker; give it one, or run with --broker")
    return broker
