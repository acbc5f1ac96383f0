"""Outside vehicles at a company's own plugs."""

from datetime import datetime

from fleetvpp.agents.minute_grid import BOOKING_HORIZON
from fleetvpp.agents.plug_pool import PlugGroup, PlugPool, Use
from fleetvpp.agents.site.planned_need import guest_charges
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.optimizers.prioritisers.search import Searcher
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.charging_slots import ChargingRequest, GuestOffers, Slot
from fleetvpp.protocol.messages.planning import Charge
from fleetvpp.protocol.quarters import HOUR


class Guests(Model):
    slots: dict[str, Slot] = {}  # by ticket
    requests: dict[str, ChargingRequest] = {}

    def withdraw(self, ticket: str) -> bool:
        return (self.slots.pop(ticket, None) or self.requests.pop(ticket, None)) is not None

    def charges(self) -> list[Charge]:
        return guest_charges(self.slots.values())

    def refit(self, company: str, situation: Situation, now: datetime, offers: GuestOffers) -> None:
        self.slots = {ticket: slot for ticket, slot in self.slots.items() if slot.end > now - HOUR}
        if self.slots:
            offers.slots |= _pool(company, situation).refit(now, self.slots, _closed_plugs(situation))
            self.slots |= offers.slots

    def admit(
        self, company: str, situation: Situation, own: list[Charge], search: Searcher, offers: GuestOffers
    ) -> None:
        """Places the waiting guests in what the company's `own` charges leave."""
        if not self.requests:
            return
        uses = [Use(charge.plug_id, charge.start, charge.end, [charge]) for charge in own]
        uses += [*_closed_plugs(situation), *map(Use.of, self.slots.values())]
        placed = _pool(company, situation).place(situation.now, self.requests, uses, search)
        offers.slots |= placed
        offers.declined += [ticket for ticket in self.requests if ticket not in placed]
        self.slots, self.requests = self.slots | placed, {}


def _pool(company: str, situation: Situation) -> PlugPool:
    depot = situation.depot
    group = PlugGroup(depot.plugs, situation.limit_kw, [*depot.limits, *situation.limits])
    return PlugPool(company, [group], depot.settings.plug_changeover_min)


def _closed_plugs(situation: Situation) -> list[Use]:
    plug_ids = {plug.plug_id for plug in situation.depot.plugs}
    closures = situation.closures(situation.now - HOUR, situation.now + BOOKING_HORIZON)
    return [Use(c.resource_id, c.start, c.end) for c in closures if c.resource_id in plug_ids]
