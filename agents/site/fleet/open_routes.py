"""Which of a depot's routes its next plan must place, and in what form: whole, relayed or with a stop."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime

from fleetvpp.agents.site.fleet.long_routes import OutsideCharges, wants_stop
from fleetvpp.agents.site.planning.changes import Changes
from fleetvpp.agents.site.planning.jobs import Job, in_parts, job_for, relayed
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.protocol.depot import Route
from fleetvpp.protocol.messages.charging_slots import ChargingRequests
from fleetvpp.protocol.messages.planning import WAITING, RouteExtension
from fleetvpp.protocol.quarters import HOUR

HORIZONS_AHEAD = 1.5


@dataclass
class OpenRoutes:
    company: str
    opens: datetime  # Routes from before then are none of the plant's business.
    situation: Situation
    changes: Changes
    extended_parts: Mapping[str, RouteExtension]
    driven: set[str]  # The keys of all trips that have begun.
    unserved: Mapping[str, str]  # By the plan before.
    traffic_factors: Mapping[str, float]  # by zone
    outside: OutsideCharges

    def jobs(self, requests: ChargingRequests) -> tuple[list[Job], dict[str, str]]:
        """The jobs, and why any route has none. It asks for outside slots, and gives up needless ones."""
        depot, jobs, left_out = self.situation.depot, [], {}
        until = self.situation.now + HORIZONS_AHEAD * depot.settings.horizon_hours * HOUR
        for route_id in self.changes.cancelled:
            if not self._has_begun(route_id):
                self.outside.give_up(route_id, requests)
        for route in depot.routes:
            if route.earliest_start <= until and route.latest_end > self.opens:
                outcome = self._jobs_of(route, requests)
                if isinstance(outcome, str):
                    left_out[route.route_id] = outcome
                else:
                    jobs += outcome
        return jobs, left_out

    def _has_begun(self, route_id: str) -> bool:
        return f"{route_id}/1" in self.driven

    def _jobs_of(self, route: Route, requests: ChargingRequests) -> list[Job] | str:
        depot, now, reason = self.situation.depot, self.situation.now, self.unserved.get(route.route_id)
        if route.latest_end <= now:
            is_missed = route.route_id in self.changes.routes and not self._has_begun(route.route_id)
            return reason or ("its window had passed when it was announced" if is_missed else [])
        traffic_factor = self.traffic_factors.get(route.zone, 1.0)
        if self._has_begun(route.route_id):
            return self._rest_of_relay(route, traffic_factor)
        job = job_for(route, depot, traffic_factor, self.changes.extensions.get(route.route_id))
        if job.latest_start < now and reason and reason != WAITING:
            return reason
        parts = relayed(job, depot)
        if not wants_stop(job, depot):
            self.outside.give_up(route.route_id, requests)
            return parts
        outcome = self.outside.job_with_stop(job, self.situation, self.company, requests)
        if isinstance(outcome, Job):
            return [outcome]
        return parts if outcome != WAITING and parts[0].fits_a_battery(depot) else outcome

    def _rest_of_relay(self, route: Route, traffic_factor: float) -> list[Job]:
        """A relay keeps the parts that it began with, and the next waits for the one on the road."""
        begun = (trip for trip in self.situation.trips if trip.route_id == route.route_id)
        last = max(begun, key=lambda trip: trip.part, default=None)
        if last is None or last.part == last.parts:
            return []
        job = job_for(route, self.situation.depot, traffic_factor, self._shared_extension(route.route_id))
        rest = in_parts(job, last.parts)[last.part :]
        return [replace(part, earliest_start=max(part.earliest_start, last.end)) for part in rest]

    def _shared_extension(self, route_id: str) -> RouteExtension | None:
        """What all parts share, beside what one of them met on the road."""
        whole, met = self.changes.extensions.get(route_id), self.extended_parts.get(route_id)
        if not (whole and met):
            return whole
        rest = {"minutes": whole.minutes - met.minutes, "energy_kwh": whole.energy_kwh - met.energy_kwh}
        return whole.model_copy(update=rest)
