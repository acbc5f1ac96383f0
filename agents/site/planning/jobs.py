"""Routes as the decoder sees them: with their rests, their margin, and in parts where need be."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from fleetvpp.agents.minute_grid import MINUTE
from fleetvpp.agents.site.planning.route_energy import predicted_kwh
from fleetvpp.protocol.depot import Depot, Route
from fleetvpp.protocol.messages.planning import PlugStay, RouteExtension


@dataclass(frozen=True)
class Job:
    route_id: str
    earliest_start: datetime
    latest_end: datetime
    duration_min: int
    energy_kwh: Mapping[str, float]  # For each vehicle that may drive it.
    part: int = 1
    parts: int = 1
    stop: PlugStay | None = None

    @property
    def key(self) -> str:
        return f"{self.route_id}/{self.part}"

    @property
    def latest_start(self) -> datetime:
        return self.latest_end - self.duration_min * MINUTE

    def battery_share(self, depot: Depot) -> float:
        """Of the usable energy of the vehicle that finds it easiest."""
        shares = (
            self.energy_kwh[v.vehicle_id] / max(v.usable_kwh, 1e-9)
            for v in depot.vehicles
            if v.vehicle_id in self.energy_kwh
        )
        return min(shares, default=math.inf)

    def fits_a_battery(self, depot: Depot) -> bool:
        return self.battery_share(depot) <= 1 + 1e-9


def job_for(
    route: Route, depot: Depot, traffic_factor: float = 1.0, extension: RouteExtension | None = None
) -> Job:
    settings = depot.settings
    driving_min = route.duration_min + (extension.minutes if extension else 0)
    rests = math.ceil(driving_min / settings.max_driving_min) - 1 if settings.max_driving_min else 0
    factor = traffic_factor * (1 + settings.energy_margin)
    return Job(
        route_id=route.route_id,
        earliest_start=route.earliest_start,
        latest_end=route.latest_end,
        duration_min=math.ceil(driving_min + rests * settings.rest_along_route_min),
        energy_kwh={
            v.vehicle_id: factor * predicted_kwh(route, v, settings, extension) for v in depot.vehicles
        },
    )


def relayed(job: Job, depot: Depot) -> list[Job]:
    """A route beyond every battery, as the fewest equal parts that the largest can drive."""
    if not depot.settings.several_vehicles_per_route or job.fits_a_battery(depot):
        return [job]
    share = job.battery_share(depot)
    return in_parts(job, math.ceil(share)) if share <= job.duration_min else [job]


def in_parts(job: Job, parts: int) -> list[Job]:
    """It changes vehicle at the depot. Each part has its share of the slack, which keeps them in order."""
    slack_min = (job.latest_start - job.earliest_start) // MINUTE
    driven_min = [job.duration_min * number // parts for number in range(parts + 1)]
    edges = [
        job.earliest_start + (driven + slack_min * n // parts) * MINUTE for n, driven in enumerate(driven_min)
    ]
    return [
        replace(
            job,
            earliest_start=edges[number],
            latest_end=edges[number + 1],
            duration_min=driven_min[number + 1] - driven_min[number],
            energy_kwh={vehicle_id: kwh / parts for vehicle_id, kwh in job.energy_kwh.items()},
            part=number + 1,
            parts=parts,
        )
        for number in range(parts)
    ]
