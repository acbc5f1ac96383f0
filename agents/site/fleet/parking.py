"""Which vehicles a depot parks for regulation, at which plugs and when, and what that takes from its plan."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

from fleetvpp.agents.minute_grid import MINUTE
from fleetvpp.agents.site.planning.regulation_split import NoSplitError, PeriodSplit, Split, split_fleet
from fleetvpp.protocol.base import Period, PowerLimit
from fleetvpp.protocol.depot import Depot, Unavailability
from fleetvpp.protocol.messages.devices import clip
from fleetvpp.protocol.quarters import DAY, HOUR, QUARTER, quarter_start, quarters_touched
from fleetvpp.protocol.scenario.regulation import RegulationConfig

# A stint begins by making room in the battery, and ends by charging it. Neither time is offered.
SETTLING_TIME, REFILL_TIME = QUARTER, 2 * QUARTER


class Stint(Period):
    """One vehicle's unbroken time at one plug, in whole quarter-hours."""

    vehicle_id: str
    plug_id: str
    power_kw: float

    def regulates_at(self, moment: datetime) -> bool:
        return self.start + SETTLING_TIME <= moment < self.end - REFILL_TIME

    def is_hit_by(self, closure: Unavailability) -> bool:
        is_mine = closure.resource_id in (self.vehicle_id, self.plug_id)
        return is_mine and closure.start < self.end and closure.end > self.start


def bays(
    config: RegulationConfig, depot: Depot, limit_kw: float, closed: frozenset[str] = frozenset()
) -> list[tuple[str, str, float]]:
    """Vehicles with their plugs and power, in the order in which they are parked.

    By default the smallest batteries come first. The others keep a plug for each connector, and its power.
    """
    by_id, plugs = {v.vehicle_id: v for v in depot.vehicles}, {p.plug_id: p for p in depot.plugs}
    order = config.vehicle_ids or sorted(by_id, key=lambda vehicle_id: by_id[vehicle_id].battery_kwh)
    found: list[tuple[str, str, float]] = []
    for vehicle in (by_id[vehicle_id] for vehicle_id in dict.fromkeys(order) if vehicle_id not in closed):
        fitting = [key for key, p in plugs.items() if p.connector == vehicle.connector and key not in closed]
        plug_id = next((key for key in config.plugs if key in fitting), None)
        others = [v for v in by_id.values() if v is not vehicle]
        if plug_id is None or (len(fitting) == 1 and any(v.connector == vehicle.connector for v in others)):
            continue
        power_kw = min(config.vehicle.power_kw, plugs[plug_id].power_kw, vehicle.max_charge_kw)
        if sum(kw for *_, kw in found) + power_kw * (2 if others else 1) <= limit_kw:
            found.append((vehicle.vehicle_id, plug_id, power_kw))
            del by_id[vehicle.vehicle_id], plugs[plug_id]
    return found


def depot_split(config: RegulationConfig, depot: Depot, limit_kw: float) -> Split:
    """Raises ValueError, naming the key, if the section does not fit the depot."""
    for key, known, noun in (
        ("plugs", {plug.plug_id for plug in depot.plugs}, "plugs"),
        ("vehicle_ids", {vehicle.vehicle_id for vehicle in depot.vehicles}, "vehicles"),
    ):
        if unknown := [own_id for own_id in getattr(config, key) or () if own_id not in known]:
            raise ValueError(f"{key}: {unknown[0]!r} is not one of the depot's {noun}")
    if not (most_parked := len(bays(config, depot, limit_kw))):
        raise NoSplitError(
            "plugs: no vehicle can be parked; it takes one with its connector, while another such plug"
            " and as much of limit_kw stay free for the rest"
        )
    return split_fleet(config, len(depot.vehicles), most_parked)


def parked_periods(
    split: Split, day: date, zone: ZoneInfo
) -> Iterator[tuple[datetime, datetime, PeriodSplit]]:
    """The parts of the periods that lie within a local day. They never overlap."""
    midnight, spans = datetime.combine(day, time(), zone), []
    for part in split.periods:
        for start in (midnight + timedelta(hours=part.period.start_h) - back for back in (DAY, 0 * DAY)):
            spans.append((max(start, midnight), min(start + part.period.hours * HOUR, midnight + DAY), part))
    free_from = quarter_start(0)
    for start, end, part in sorted((span for span in spans if span[0] < span[1]), key=lambda span: span[0]):
        quarters = quarters_touched(start, end)
        start, end = max(free_from, quarter_start(quarters.start)), quarter_start(quarters.stop)
        if start < end:
            free_from = end
            yield start, end, part


def joined(stints: Sequence[Stint]) -> list[Stint]:
    """A vehicle that stays at its plug from one period to the next has one stint."""
    whole: list[Stint] = []
    for stint in sorted(stints, key=lambda s: (s.vehicle_id, s.start)):
        last = whole[-1] if whole else None
        if last and (last.vehicle_id, last.plug_id, last.end) == (
            stint.vehicle_id,
            stint.plug_id,
            stint.start,
        ):
            last.end = stint.end
        else:
            whole.append(stint)
    return whole


def first_whole_quarter(since: datetime) -> datetime:
    return quarter_start(quarters_touched(since, since).stop)


def without(stints: Sequence[Stint], closure: Unavailability, since: datetime) -> list[Stint]:
    """Frees the quarter-hours that a closure touches, from `since` on."""
    touched, parts = quarters_touched(closure.start, closure.end), []
    start, end = max(first_whole_quarter(since), quarter_start(touched.start)), quarter_start(touched.stop)
    for stint in stints:
        if start < end and stint.is_hit_by(closure):
            parts += [stint.model_copy(update={"end": min(start, stint.end)})]
            parts += [stint.model_copy(update={"start": end})]
        else:
            parts.append(stint)
    return [stint for stint in parts if stint.start < stint.end]


def withheld(depot: Depot, stints: Sequence[Stint], room: Sequence[PowerLimit], limit_kw: float) -> Depot:
    """The depot as its planner may use it: without the parked vehicles, their plugs and their power."""
    changeover = depot.settings.plug_changeover_min * MINUTE
    closures = [Unavailability(resource_id=s.vehicle_id, start=s.start, end=s.end) for s in stints]
    closures += [
        Unavailability(resource_id=s.plug_id, start=s.start - changeover, end=s.end + changeover)
        for s in stints
    ]
    limits = [
        PowerLimit(start=left.start, end=left.end, limit_kw=max(0, left.limit_kw - parked_kw))
        for start, end in pairwise(sorted({edge for s in stints for edge in (s.start, s.end)}))
        if (parked_kw := sum(s.power_kw for s in stints if s.start <= start < s.end))
        for left in (PowerLimit(start=start, end=end, limit_kw=limit_kw), *clip(room, start, end))
    ]
    return depot.model_copy(
        update={"unavailable": depot.unavailable + closures, "limits": depot.limits + limits}
    )
