"""Plans any number of jobs one horizon after another, so that the time grows in step with them."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from fleetvpp.agents.site.planning.encoding import LOOK_BACK
from fleetvpp.agents.site.planning.jobs import Job
from fleetvpp.agents.site.planning.reasons import impossible, why_unserved
from fleetvpp.agents.site.planning.segment import Segment
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.optimizers.prioritisers.search import Searcher
from fleetvpp.protocol.messages.planning import Charge, Trip
from fleetvpp.protocol.quarters import DAY, HOUR

# A route that a segment cannot place is tried again further along its window, this many times.
MOST_LATER_TRIES = 30


@dataclass
class Schedule:
    trips: list[Trip] = field(default_factory=list)
    charges: list[Charge] = field(default_factory=list)
    unserved: dict[str, str] = field(default_factory=dict)
    population: dict[str, list[float]] = field(default_factory=dict)


def plan_jobs(situation: Situation, jobs: Sequence[Job], search: Searcher) -> Schedule:
    unserved = {job.route_id: reason for job in jobs if (reason := impossible(job, situation))}
    while True:
        possible = [job for job in jobs if job.route_id not in unserved]
        schedule = _plan_in_segments(situation, possible, search)
        # Half a route is of no use, so its parts give their places up to others.
        halves = {trip.route_id for trip in schedule.trips} & set(schedule.unserved)
        if not halves:
            schedule.unserved |= unserved
            return schedule
        unserved |= {route_id: schedule.unserved[route_id] for route_id in sorted(halves)}


def _plan_in_segments(situation: Situation, jobs: Sequence[Job], search: Searcher) -> Schedule:
    schedule, waiting = Schedule(), sorted(jobs, key=lambda job: job.earliest_start)
    tries: Counter[str] = Counter()
    while True:
        size = _segment_size(waiting, situation)
        segment, waiting = waiting[:size], waiting[size:]
        posed = Segment(situation, segment, is_last=not waiting)
        outcome = posed.solve(search)
        schedule.trips += sorted(outcome.trips, key=lambda trip: trip.start)
        schedule.charges += outcome.charges
        schedule.population |= outcome.population
        trips, charges = situation.trips + outcome.trips, situation.charges + outcome.charges
        situation = replace(situation, trips=trips, charges=charges, level_kwh=outcome.level_kwh)
        served = {trip.key for trip in outcome.trips}
        for job in (job for job in segment if job.key not in served):
            if waiting and job.latest_start > waiting[0].earliest_start:
                waiting.insert(0, replace(job, earliest_start=waiting[0].earliest_start))
            elif job.latest_start > posed.looks_until and tries[job.key] < MOST_LATER_TRIES:
                tries[job.key] += 1
                insort(
                    waiting,
                    replace(job, earliest_start=posed.looks_until),
                    key=lambda job: job.earliest_start,
                )
            else:
                schedule.unserved[job.route_id] = why_unserved(job, situation)
        if not waiting:
            schedule.charges.sort(key=lambda charge: charge.start)
            return schedule
        past = waiting[0].earliest_start - LOOK_BACK - DAY
        situation.trips = [trip for trip in trips if situation.driver_back_at(trip) > past]
        situation.charges = [charge for charge in charges if charge.end > past]


def _segment_size(waiting: Sequence[Job], situation: Situation) -> int:
    """Cuts in the horizon's second half where the fewest routes could still be under way."""
    if not waiting:
        return 0
    first, horizon = (
        max(waiting[0].earliest_start, situation.now),
        situation.depot.settings.horizon_hours * HOUR,
    )
    least, most = (
        bisect_left(waiting, first + x, key=lambda job: job.earliest_start) for x in (horizon / 2, horizon)
    )
    if most == len(waiting):
        return most

    def still_open(cut: int) -> int:
        return sum(job.latest_end > waiting[cut].earliest_start for job in waiting[:cut])

    return min(range(most, least - 1, -1), key=still_open)
