"""What is told and kept of a stay."""

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.state import SiteState
from fleetvpp.agents.site.stay import Stay
from fleetvpp.protocol.messages.chargers import StayState, Timing
from fleetvpp.protocol.messages.devices import Session


def keep(site: Role[SiteState], stay: Stay) -> None:
    """Sets what was metered beside what was planned, in the site's records."""
    session, need, metered = stay.session, stay.need, {"energy_kwh": stay.metered_kwh}
    site.keep("charging", session.session_id, {"energy_kwh": session.energy_kwh}, metered)
    if need and stay.left_at and stay.is_real and need.source != "unknown":
        wanted = need.model_dump(
            mode="json", include={"source", "departure", "energy_kwh", "is_exact", "priority"}
        )
        site.keep("need", session.session_id, wanted, {"departure": stay.left_at.isoformat(), **metered})


def state_of(stay: Stay, timing: Timing) -> StayState:
    """The company's `timing` holds for every stay without a plan of its own."""
    session, need = stay.session, stay.need
    assert need is not None
    return StayState(
        **session.model_dump(include={"session_id", "charger_id", "arrival", "max_power_kw"}),
        source=need.source,
        departure=need.departure,
        energy_kwh=min(need.energy_kwh, stay.metered_kwh) if stay.is_sated else need.energy_kwh,
        vehicle_id=stay.vehicle_id,
        timing="plan" if need.plan is not None else timing,
        left_at=stay.left_at,
    )


def as_it_was(stay: Stay) -> Session:
    """An ended stay's session, with what was seen in the place of what was guessed."""
    facts = {
        "departure": stay.left_at,
        "energy_kwh": stay.metered_kwh,
        "max_power_kw": (stay.is_real and stay.peak_kw) or stay.rated_kw,
        "priority": 1,
    }
    return stay.session.model_copy(update=facts)
