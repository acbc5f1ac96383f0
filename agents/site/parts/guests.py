"""Outside vehicles at a company's own plugs."""

from datetime import datetime

from fleetvpp.agents.minute_grid import BOOKING_HORIZON
from fleetvpp.agents.plug_pool import PlugGroup, PlugPool, Use
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.agents.site.state import GuestsState
from fleetvpp.optimizers.prioritisers.search import Searcher
from fleetvpp.protocol.messages.charging_slots import GuestOffers
from fleetvpp.protocol.messages.planning import Charge
from fleetvpp.protocol.quarters import HOUR


def refit(
    guests: GuestsState, company: str, situation: Situation, now: datetime, offers: GuestOffers
) -> None:
    guests.slots = {ticket: slot for ticket, slot in guests.slots.items() if slot.end > now - HOUR}
    if guests.slots:
        offers.slots |= _pool(company, situation).refit(now, guests.slots, _closed_plugs(situation))
        guests.slots |= offers.slots


def admit(
    guests: GuestsState,
    company: str,
    situation: Situation,
    own: list[Charge],
    search: Searcher,
    offers: GuestOffers,
) -> None:
    """Places the waiting guests in what the company's `own` charges leave."""
    if not guests.requests:
        return
    uses = [Use(charge.plug_id, charge.start, charge.end, [charge]) for charge in own]
    uses += [*_closed_plugs(situation), *map(Use.of, guests.slots.values())]
    placed = _pool(company, situation).place(situation.now, guests.requests, uses, search)
    offers.slots |= placed
    offers.declined += [ticket for ticket in guests.requests if ticket not in placed]
    guests.slots, guests.requests = guests.slots | placed, {}


def _pool(company: str, situation: Situation) -> PlugPool:
    depot = situation.depot
    group = PlugGroup(depot.plugs, situation.limit_kw, [*depot.limits, *situation.limits])
    return PlugPool(company, [group], depot.settings.plug_changeover_min)


def _closed_plugs(situation: Situation) -> list[Use]:
    plug_ids = {plug.plug_id for plug in situation.depot.plugs}
    closures = situation.closures(situation.now - HOUR, situation.now + BOOKING_HORIZON)
    return [Use(c.resource_id, c.start, c.end) for c in closures if c.resource_id in plug_ids]
