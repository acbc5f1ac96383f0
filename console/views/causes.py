"""The parts of an explanation, and the trace of a limit, which every kind of vehicle shares."""

from datetime import datetime
from typing import Literal, NamedTuple

from fleetvpp.console.views.moment import Moment
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.scenario.names import EVPP

Cause = Literal[
    "restriction",
    "site_limit",
    "bid",
    "reserve",
    "sale",
    "regulation",
    "deadline",
    "operator",
    "no_dispatch",
    "plan",
    "tariff",
    "slot",
    "refused",
    "unserved",
    "on_route",
    "out_of_service",
    "charger",
    "full",
    "left",
    "unplugged",
]


class Step(Model):
    """A recorded message, and what it said of the matter."""

    time: datetime
    source: str
    destination: str
    noun: str
    message_id: str
    says: str


class Finding(NamedTuple):
    cause: Cause
    answer: str
    steps: list[Step]
    is_charging: bool = False


def cite(moment: Moment, header: Header | None, says: str) -> list[Step]:
    """Nothing, if the message was never sent or is no longer in the recording."""
    if header is None:
        return []
    names = header.model_dump(include={"source", "destination", "noun", "message_id"})
    return [Step(time=moment.local(header.timestamp), says=says, **names)]


def restriction_steps(moment: Moment, site: str, quarter: int) -> list[Step]:
    grid = moment.plant.grid
    known, share_kw = grid.tightest(quarter), grid.share_kw[site].get(quarter)
    if known is None or share_kw is None:
        return []
    cap, header = known
    says = f"{cap.restriction_id} caps the whole plant at {cap.limit_kw:g} kW {moment.span(cap)}."
    steps = cite(moment, header, says)
    for sender, shared in grid.shared[site].items():
        share = f"The share of {site} in that quarter-hour is {share_kw:,.1f} kW."
        steps += cite(moment, shared, share if sender == EVPP else f"It passes that limit on to {site}.")
    return steps


def binding_limit(moment: Moment, site: str, more_kw: float) -> Finding | None:
    """The limit that leaves a site no room for so much more now. The answer is a clause."""
    grid, quarter = moment.plant.grid, moment.quarter
    limit_kw, drawn_kw = grid.limit_kw(site, quarter), moment.site_kw[site]
    if drawn_kw + more_kw <= limit_kw + 1e-6:
        return None
    if limit_kw <= 0.05:
        use = ""
    elif drawn_kw:
        use = f", and {drawn_kw:,.1f} kW of that is in use"
    else:
        use = f", and it would draw {more_kw:,.1f} kW"
    known = grid.tightest(quarter)
    if known and limit_kw < grid.capacity_kw[site]:
        cap = known.fact
        clause = (
            f"a grid restriction caps the plant at {cap.limit_kw:g} kW until {moment.clock(cap.end)}."
            f" That leaves {site} {limit_kw:,.1f} kW{use}"
        )
        return Finding("restriction", clause, restriction_steps(moment, site, quarter))
    return Finding("site_limit", f"the connection of {site} allows {limit_kw:,.1f} kW{use}", [])
