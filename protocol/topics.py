"""The topic tree: fleetvpp/v1/PLANT/SOURCE/DESTINATION/NOUN.

The sender is a level of the topic, so that a broker's ACL can prove who spoke.
"""

from functools import lru_cache
from typing import NamedTuple

ROOT = "fleetvpp/v1"


class Address(NamedTuple):
    source: str
    destination: str
    noun: str


def topic(plant: str, address: Address) -> str:
    return "/".join((ROOT, plant, *address))


def inbox_filter(plant: str, name: str) -> str:
    return topic(plant, Address("+", name, "+"))


@lru_cache(maxsize=1024)
def address_of(full_topic: str) -> Address:
    return Address(*full_topic.split("/")[-3:])
