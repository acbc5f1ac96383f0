"""Chargers and past sessions, a page at a time."""

from collections import Counter
from datetime import datetime
from typing import get_args

from pydantic import Field

from fleetvpp.console.plant.charging import Stay
from fleetvpp.console.views.moment import DEVICE_FAULTS, Flow, Moment, Status
from fleetvpp.protocol.base import Model

PAGE = 50
STATUSES: tuple[Status, ...] = get_args(Status)  # The most pressing first.


class SessionView(Model):
    owner: str
    charger_id: str
    session_id: str
    vehicle_id: str | None
    arrival: datetime
    departure: datetime | None = Field(description="As expected, or as it was once the vehicle has left.")
    wanted_kwh: float | None
    delivered_kwh: float = Field(description="As metered, and as ordered since the last reading.")
    is_guess: bool = Field(description="The departure and the energy wanted are guessed from history.")
    route_id: str | None = Field(
        default=None, description="At a depot's real plug: the route that sets its departure and energy."
    )


class ChargerView(Model):
    owner: str
    site: str
    charger_id: str
    status: Status
    power_kw: float = Field(description="As ordered for this moment.")
    short_kwh: float = Field(description="What its vehicle will lack at departure, at best.")
    remark: str | None = Field(description="A real charger's condition, in its gateway's words.")
    takes_orders: bool = Field(description="Whether `charge-now` and `departure` apply to it now.")
    session: SessionView | None


class ChargerPage(Model):
    total: int = Field(description="How many match.")
    counts: dict[Status, int] = Field(description="Of those that match, whatever status was asked for.")
    chargers: list[ChargerView]


class SessionPage(Model):
    total: int
    sessions: list[SessionView]


def takes_orders(moment: Moment, flow: Flow) -> bool:
    """Simulated vans and rental cars have their needs from a plan, and public plugs from their slots.

    A full vehicle takes orders if it may want more, as a real one may, or if it may yet be discharged.
    """
    owner, stay, is_real = flow.charger.owner, flow.charger.stay, flow.charger.state is not None
    if stay is None or owner not in moment.scenario.sbvpp:
        return False
    is_visitor = stay.need is not None and stay.vehicle_id is None
    if not (is_real or is_visitor):
        return False
    discharge = moment.scenario.sbvpp[owner].discharge
    return flow.status != "full" or is_real or bool(discharge and stay.need and discharge.allows(stay.need))


def _session(moment: Moment, stay: Stay, delivered_kwh: float) -> SessionView:
    departure = stay.left_at or (stay.need.departure if stay.need else None)
    return SessionView(
        owner=stay.owner,
        charger_id=stay.charger_id,
        session_id=stay.session_id,
        vehicle_id=stay.vehicle_id,
        arrival=moment.local(stay.arrival),
        departure=moment.local(departure) if departure else None,
        wanted_kwh=round(stay.need.energy_kwh, 3) if stay.need else None,
        delivered_kwh=round(delivered_kwh, 3),
        is_guess=stay.is_guess,
        route_id=stay.trip.route_id if stay.trip else None,
    )


def charger_view(moment: Moment, flow: Flow) -> ChargerView:
    charger = flow.charger
    return ChargerView(
        owner=charger.owner,
        site=charger.site,
        charger_id=charger.charger_id,
        status=flow.status,
        power_kw=round(flow.power_kw, 3),
        short_kwh=round(flow.short_kwh, 3),
        remark=charger.state.reason if charger.state else None,
        takes_orders=takes_orders(moment, flow),
        session=_session(moment, charger.stay, flow.delivered_kwh) if charger.stay else None,
    )


def _matches(words: str, owner: str, charger_id: str, stay: Stay | None) -> bool:
    text = (
        f"{owner}\n{charger_id}\n{stay.session_id}\n{stay.vehicle_id or ''}"
        if stay
        else f"{owner}\n{charger_id}"
    )
    return words in text.casefold()


def _rank(flow: Flow) -> int:
    return 0 if flow.status in DEVICE_FAULTS.values() else 1 if flow.charger.stay else 2


def chargers(
    moment: Moment, search: str = "", status: Status | None = None, offset: int = 0, limit: int = PAGE
) -> ChargerPage:
    """Faults come first and empty chargers last. A row keeps its place while its car charges and waits."""
    words, flows = search.strip().casefold(), list(moment.flows.values())
    if words:
        flows = [f for f in flows if _matches(words, f.charger.owner, f.charger.charger_id, f.charger.stay)]
    counts = Counter(flow.status for flow in flows)
    flows = [flow for flow in flows if status in (None, flow.status)]
    flows.sort(key=lambda f: (_rank(f), f.charger.owner, f.charger.charger_id))
    return ChargerPage(
        total=len(flows),
        counts={each: counts[each] for each in STATUSES if counts[each]},
        chargers=[charger_view(moment, flow) for flow in flows[offset : offset + limit]],
    )


def past_sessions(moment: Moment, search: str = "", offset: int = 0, limit: int = PAGE) -> SessionPage:
    words, stays = search.strip().casefold(), list(reversed(moment.plant.charging.past.values()))
    if words:
        stays = [stay for stay in stays if _matches(words, stay.owner, stay.charger_id, stay)]
    return SessionPage(
        total=len(stays),
        sessions=[_session(moment, stay, stay.metered_kwh) for stay in stays[offset : offset + limit]],
    )
