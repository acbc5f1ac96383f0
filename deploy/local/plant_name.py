"""The name under which a setup runs on a broker."""

import hashlib

from fleetvpp.protocol.setup import Setup


def fingerprint(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:8]


def with_plant(setup: Setup) -> Setup:
    """On simulated time each setup is a plant of its own, so agents of two never mix their rounds."""
    plant = setup.scenario.name
    if setup.scenario.clock == "simulated":
        # Without defaults, so that a release that adds a key does not make it another plant.
        plant += "-" + fingerprint(
            setup.model_dump_json(exclude={"plant", "assumptions"}, exclude_defaults=True)
        )
    return setup.model_copy(update={"plant": plant})
