"""The part of a setup that one agent may know."""

from fleetvpp.protocol.community_days import community_share
from fleetvpp.protocol.scenario.names import RECORDER, SIMULATOR
from fleetvpp.protocol.setup import Setup


def share_of(setup: Setup, name: str) -> Setup:
    """Leaves out others' depots, logs and cards, and the simulator's future."""
    if name == SIMULATOR:
        return _with_own_cards(setup, name)
    if name == RECORDER:
        return setup.model_copy(update={"session_logs": {}, "recorded_events": None})
    setup = community_share(setup, name)
    scenario = setup.scenario
    simulator = scenario.simulator.model_copy(update={"restrictions": [], "private_evs": [], "incidents": []})
    own = Setup(
        plant=setup.plant,
        scenario=scenario.model_copy(update={"simulator": simulator}),
        depots={company: depot for company, depot in setup.depots.items() if company == name},
        community_days=setup.community_days,
    )
    return _with_own_cards(own, name)


def _with_own_cards(setup: Setup, name: str) -> Setup:
    gateways = {
        gateway: config if gateway == name or config.tags is None else config.model_copy(update={"tags": {}})
        for gateway, config in setup.scenario.gateway.items()
    }
    return setup.model_copy(update={"scenario": setup.scenario.model_copy(update={"gateway": gateways})})
