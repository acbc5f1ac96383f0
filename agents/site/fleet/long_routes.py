"""Routes that stop half-way at an outside plug, which is booked through the DVPP."""

import math
from dataclasses import replace
from datetime import datetime, timedelta

from fleetvpp.agents.minute_grid import MINUTE, OVERSTAY
from fleetvpp.agents.site.planning.jobs import Job
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.messages.charging_slots import ChargingRequest, ChargingRequests, ChargingSlots, Slot
from fleetvpp.protocol.messages.planning import WAITING, PlugStay, Trip

# Asked for on top of the bare need, so that the vehicle may leave a little short of full.
SPARE_SHARE = 0.1
# With `prefer_outside_charging`, a route that takes more of a battery than this stops too.
PREFERRED_ABOVE = 0.5
SHRUNK_KWH = 0.1
MOST_ATTEMPTS = 10


class OutsideCharge(Model):
    request: ChargingRequest | None = None
    slot: Slot | None = None
    attempts: int = 0
    refused_connectors: list[str] = []
    refusal: str | None = None


class OutsideCharges(Model):
    by_route: dict[str, OutsideCharge] = {}

    def take_answers(self, answers: ChargingSlots) -> None:
        asked = {charge.request.request_id: charge for charge in self.by_route.values() if charge.request}
        for slot in answers.slots:
            if charge := asked.get(slot.request.request_id):
                charge.slot = slot
        for refusal in answers.refusals:
            if (charge := asked.get(refusal.request_id)) and charge.request:
                charge.refused_connectors.append(charge.request.connector)
                charge.request, charge.slot, charge.refusal = None, None, refusal.reason

    def give_up(self, route_id: str, requests: ChargingRequests) -> None:
        if (charge := self.by_route.get(route_id)) and charge.request:
            requests.withdrawn.append(charge.request.request_id)
            charge.request = charge.slot = None

    def job_with_stop(
        self, job: Job, situation: Situation, company: str, requests: ChargingRequests
    ) -> Job | str:
        """The job tied to its slot; or, after asking for one where that is possible, why it has none."""
        charge, depot = self.by_route.setdefault(job.route_id, OutsideCharge()), situation.depot
        if charge.request and (slot := charge.slot):
            is_whole = slot.energy_kwh >= charge.request.energy_kwh - SHRUNK_KWH
            if (
                is_whole
                and slot.request.vehicle_id in job.energy_kwh  # A changed scenario may have removed it.
                and job.earliest_start <= slot.start - _leg(job)
                and slot.end + _leg(job) <= job.latest_end
            ):
                return _tied_to(job, slot, depot)
            self.give_up(job.route_id, requests)
        if charge.request is None and charge.attempts >= MOST_ATTEMPTS:
            return "every outside charging slot that it was given fell through; move it to another time"
        if charge.request is None:
            request = self._request(job, charge, situation, company)
            if isinstance(request, str):
                return request
            charge.request, charge.attempts = request, charge.attempts + 1
            requests.requests.append(request)
        return WAITING

    def _request(
        self, job: Job, charge: OutsideCharge, situation: Situation, company: str
    ) -> ChargingRequest | str:
        """For the vehicle of longest range that is free then, and whose connector has not been refused."""
        depot = situation.depot
        able = [v for v in depot.vehicles if job.energy_kwh[v.vehicle_id] <= 2 * v.usable_kwh]
        if not able:
            return (
                f"it needs {min(job.energy_kwh.values()):.1f} kWh, more than any vehicle can do with one stop"
            )
        able = [vehicle for vehicle in able if vehicle.connector not in charge.refused_connectors]
        if not able:
            return f"its outside charging slot was refused: {charge.refusal}"
        start, end = max(job.earliest_start, situation.now + MINUTE) + _leg(job), job.latest_end - _leg(job)
        if end <= start:
            return "its window leaves no time for the stop to charge that it needs; widen it"
        busy = {closure.resource_id for closure in situation.closures(job.earliest_start, job.latest_end)}
        for other in (charge.request for charge in self.by_route.values() if charge.request):
            if other.start - 2 * _leg(job) < end and other.end + 2 * _leg(job) > start:
                busy.add(other.vehicle_id)
        vehicle = max(able, key=lambda vehicle: (vehicle.vehicle_id not in busy, vehicle.usable_kwh))
        energy_kwh = job.energy_kwh[vehicle.vehicle_id]
        # Half the route is all that the battery has room for at the stop.
        gain_kwh = energy_kwh / 2
        if not depot.settings.prefer_outside_charging:
            gain_kwh = min(gain_kwh, energy_kwh - (1 - SPARE_SHARE) * vehicle.usable_kwh)
        return ChargingRequest(
            request_id=_request_id(job.route_id, charge.attempts + 1),
            customer=company,
            vehicle_id=vehicle.vehicle_id,
            connector=vehicle.connector,
            start=start,
            end=end,
            energy_kwh=round(gain_kwh / depot.settings.charge_efficiency, 6),
            max_power_kw=vehicle.max_charge_kw,
            must_finish=True,
        )

    def follow_slot(self, trip: Trip, efficiency: float) -> None:
        """The stop of a trip that has begun may move or change; the trip then ends that much later."""
        charge = self.by_route.get(trip.route_id)
        if not (trip.stop and charge):
            return
        slot_kwh = charge.slot.energy_kwh if charge.slot else 0.0
        trip.energy_kwh += (trip.stop.energy_kwh - slot_kwh) * efficiency
        stop = _stay_at(charge.slot) if charge.slot else trip.stop.model_copy(update={"energy_kwh": 0.0})
        trip.end += stop.end - trip.stop.end
        trip.stop = stop

    def rebook(self, trip: Trip, lack_kwh: float, now: datetime, requests: ChargingRequests) -> str | None:
        """Finds a vehicle on the road a larger slot, however late. Returns a warning if it may run flat."""
        charge = self.by_route.get(trip.route_id)
        if lack_kwh <= SHRUNK_KWH or not (trip.stop and charge) or (charge.request and not charge.slot):
            return None
        if charge.request is None or trip.stop.start <= now or charge.attempts >= MOST_ATTEMPTS:
            return f"{trip.vehicle_id} is under way and will lack {lack_kwh:.1f} kWh; call its driver"
        charge.attempts += 1
        update = {
            "request_id": _request_id(trip.route_id, charge.attempts),
            "start": trip.stop.start,
            "end": trip.stop.start + OVERSTAY,
            "energy_kwh": max(charge.request.energy_kwh, round(trip.stop.energy_kwh + lack_kwh, 6)),
        }
        request = charge.request.model_copy(update=update)
        self.give_up(trip.route_id, requests)
        charge.request = request
        requests.requests.append(request)
        return None


def wants_stop(job: Job, depot: Depot) -> bool:
    if not depot.settings.outside_charging:
        return False
    if depot.settings.prefer_outside_charging:
        return job.battery_share(depot) > PREFERRED_ABOVE
    return not job.fits_a_battery(depot)


def _request_id(route_id: str, attempt: int) -> str:
    return f"{route_id:.180}#{attempt}"


def _stay_at(slot: Slot) -> PlugStay:
    return PlugStay(
        owner=slot.owner, plug_id=slot.plug_id, start=slot.start, end=slot.end, energy_kwh=slot.energy_kwh
    )


def _leg(job: Job) -> timedelta:
    return math.ceil(job.duration_min / 2) * MINUTE


def _tied_to(job: Job, slot: Slot, depot: Depot) -> Job:
    start, end, vehicle_id = slot.start - _leg(job), slot.end + _leg(job), slot.request.vehicle_id
    return replace(
        job,
        earliest_start=start,
        latest_end=end,
        duration_min=(end - start) // MINUTE,
        energy_kwh={
            vehicle_id: job.energy_kwh[vehicle_id] - slot.energy_kwh * depot.settings.charge_efficiency
        },
        stop=_stay_at(slot),
    )
