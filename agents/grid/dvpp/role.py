"""Passes limits down and forecasts up, and takes each outside request to a slot or a reasoned refusal."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta

from fleetvpp.agents.grid.dvpp.bookings import TOO_FAR_AHEAD, Booking, firm_block, wanted_block
from fleetvpp.agents.grid.dvpp.feeder import FeederState, SharedFeeder
from fleetvpp.agents.minute_grid import BOOKING_HORIZON
from fleetvpp.agents.plug_pool import PlugGroup, PlugPool, Use
from fleetvpp.agents.prioritising import Prioritiser
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.envelope import Message, Reply
from fleetvpp.protocol.messages.chargers import ChargerStates
from fleetvpp.protocol.messages.charging_slots import (
    ChargingQueue,
    ChargingRequest,
    ChargingRequests,
    ChargingSlots,
    ContractDecisions,
    GuestOffers,
    GuestRequests,
    Refusal,
    Slot,
)
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvents,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.grid import DERGroupForecasts, GridLimits, LoadBlock
from fleetvpp.protocol.quarters import DAY
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import EVPP

ANSWER_WAIT = timedelta(minutes=5)
# The EVPP answers an appeal only if it changes the shares.
APPEAL_WAIT = timedelta(minutes=1)
MOST_POSTPONEMENTS = 3


class DvppState(RoleState):
    bookings: dict[str, Booking] = {}  # by ticket
    limits: dict[str, list[PowerLimit]] = {}  # by feeder
    commanded_plugs: list[str] = []
    feeders: dict[str, FeederState] = {}  # Those that are oversubscribed, or once were.


class Dvpp(Role[DvppState]):
    def __init__(self, name: str, scenario: Scenario) -> None:
        super().__init__(name, DvppState(), scenario.seed)
        self._scenario, self._config = scenario, scenario.dvpp[name]
        self._prioritiser = Prioritiser(self, self._config)
        self._feeder_of = {
            p.plug_id: feeder for feeder, config in self._config.feeders.items() for p in config.plugs
        }
        self._companies = [
            n for n, company in scenario.sbvpp.items() if company.feeder in self._config.feeders
        ]
        self._depots = [company for company in self._companies if scenario.sbvpp[company].depot]
        self._oversubscribed = set(filter(scenario.is_oversubscribed, self._config.feeders))
        # What this turn has yet to publish
        self._answers: list[tuple[Booking, Slot | Refusal]] = []
        self._to_hosts: dict[str, GuestRequests] = defaultdict(GuestRequests)
        self._proposed: list[str] = []
        self._freed_at: set[str | None] = set()  # Retailers that count a slot which is gone.
        self._load_changed = False
        self.on(DERGroupForecasts, self._companies, self._pass_forecast_up)
        self.on(GridLimits, [EVPP], self._take_limits)
        self.on(ChargingRequests, [*self._companies, *scenario.rvpp], self._take_requests)
        self.on(GuestOffers, self._depots, self._take_offers)
        self.on(ContractDecisions, scenario.rvpp, self._take_decisions)
        devices = {scenario.drivers, *map(scenario.gateway_of, self._config.feeders)}
        self.on(MeterReadings, devices, self._take_readings)
        for news in (EndDeviceEvents, ChargerStates):
            self.on(news, devices, lambda _: None)  # Public plugs follow their slots.

    @property
    def _pool(self) -> PlugPool:
        groups = []
        for name, feeder in self._config.feeders.items():
            limits = self.state.limits.get(name, [])
            if shared := self._shared(name):
                limits = limits + shared.public_limits()
            groups.append(PlugGroup(feeder.plugs, self._scenario.public_capacity_kw(name), limits))
        return PlugPool(self.name, groups, self._config.plug_changeover_min)

    def _shared(self, grid_point: str) -> SharedFeeder | None:
        """The feeder of a site or of public plugs, if it has to be shared."""
        site = self._scenario.sbvpp.get(grid_point)
        name = (site.feeder if site else None) or grid_point
        if name not in self._oversubscribed and name not in self.state.feeders:
            return None
        state = self.state.feeders[name] = self.state.feeders.get(name) or FeederState()
        return SharedFeeder(self, self._scenario, name, state)

    def _public_slots(self) -> dict[str, Slot]:
        return {
            ticket: b.slot
            for ticket, b in self.state.bookings.items()
            if b.slot and b.slot.owner == self.name
        }

    def adapt(self) -> None:
        """A slot at a plug or a host that is gone is sought anew."""
        state = self.state
        state.commanded_plugs = [plug_id for plug_id in state.commanded_plugs if plug_id in self._feeder_of]
        state.feeders = {
            name: shared for name, shared in state.feeders.items() if name in self._config.feeders
        }
        for shared in state.feeders.values():
            shared.review_at = self.now
            self.wake_by(self.now)
        for ticket, booking in list(state.bookings.items()):
            slot = booking.slot
            if not slot or self._still_exists(slot):
                continue
            if slot.end <= self.now:
                del state.bookings[ticket]
            else:
                booking.slot, booking.hosts_asked = None, []
                self._requeue(booking)

    def _still_exists(self, slot: Slot) -> bool:
        return slot.plug_id in self._feeder_of if slot.owner == self.name else slot.owner in self._depots

    def _pass_forecast_up(self, message: Message[DERGroupForecasts]) -> None:
        company = message.header.source
        forecast = message.payload
        if shared := self._shared(company):
            shared.take_forecast(company, forecast)
        if company in forecast.blocks:
            buildings = {company: forecast.buildings[company]} if company in forecast.buildings else {}
            self.send(
                EVPP, DERGroupForecasts(blocks={company: forecast.blocks[company]}, buildings=buildings)
            )

    def _take_limits(self, message: Message[GridLimits]) -> None:
        for point, limits in message.payload.limits.items():
            if point in self._companies:
                self.send(point, GridLimits(limits={point: limits}), correlation_id=message.header.message_id)
            elif point in self._config.feeders:
                self.state.limits[point] = limits
            if self._scenario.has_real_chargers(point):
                self.send(self._scenario.gateway_of(point), GridLimits(limits={point: limits}))
            if shared := self._shared(point):
                shared.take_restriction(point, limits)
        self._refit_slots()
        for booking in self.state.bookings.values():
            if booking.stage == "appealing":
                self._requeue(booking)

    def _refit_slots(self) -> None:
        for ticket, slot in self._pool.refit(self.now, self._public_slots(), may_displace=True).items():
            self._change_slot(ticket, slot)
        for ticket in self._pool.displaced(self.now, self._public_slots()):
            self._release(ticket)
            self._requeue(self.state.bookings[ticket])

    def _take_requests(self, message: Message[ChargingRequests]) -> None:
        source = message.header.source
        for ticket in (f"{source}/{request_id}" for request_id in message.payload.withdrawn):
            if ticket in self.state.bookings:
                self._release(ticket)
                del self.state.bookings[ticket]
        for request in message.payload.requests:
            booking = Booking(requester=source, message_id=message.header.message_id, request=request)
            self.state.bookings.setdefault(f"{source}/{request.request_id}", booking)
            self.wake_by(self.now)

    def _take_offers(self, message: Message[GuestOffers]) -> None:
        host, offers = message.header.source, message.payload
        for ticket in (*offers.slots, *offers.declined):
            booking, slot = self.state.bookings.get(ticket), offers.slots.get(ticket)
            if booking is None or booking.hosts_asked[-1:] != [host]:
                continue
            if booking.stage == "at_host" and slot:
                self._propose(ticket, slot)
            elif booking.stage == "at_host":
                self._ask_next_host(ticket)
            elif slot and booking.slot and booking.slot.owner == host:
                self._change_slot(ticket, slot)

    def _take_decisions(self, message: Message[ContractDecisions]) -> None:
        retailer, decisions = message.header.source, message.payload
        for ticket in (*decisions.consented, *decisions.vetoed, *decisions.postponed):
            booking = self.state.bookings.get(ticket)
            if not (booking and booking.slot and booking.stage == "at_retailer"):
                if ticket in decisions.consented:  # It was given up while the retailer decided.
                    self._freed_at.add(retailer)
                continue
            if self._retailer(booking) != retailer:
                continue
            if ticket in decisions.consented:
                booking.enter("granted")
                self._change_slot(ticket, booking.slot)
            elif ticket in decisions.vetoed:
                self._refuse(ticket, f"{retailer} vetoed it: {decisions.vetoed[ticket]}")
            else:
                self._postpone(ticket, decisions.postponed[ticket], retailer)

    def _postpone(self, ticket: str, start: datetime, retailer: str) -> None:
        booking = self.state.bookings[ticket]
        if booking.postponements >= MOST_POSTPONEMENTS or start >= booking.request.end:
            self._refuse(ticket, f"no plug is free while {retailer} has contracted power to spare")
            return
        self._release(ticket)
        booking.request = booking.request.model_copy(update={"start": start})
        booking.postponements, booking.hosts_asked = booking.postponements + 1, []
        self._requeue(booking)

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        for ticket, slot in self._public_slots().items():
            readings = [
                r
                for r in message.payload.readings
                if r.charger_id == slot.plug_id and slot.start <= r.start < slot.end
            ]
            if readings:
                booking = self.state.bookings[ticket]
                booking.metered_kwh += energy_of(readings)
                self.keep(
                    "slot", ticket, {"energy_kwh": slot.energy_kwh}, {"energy_kwh": booking.metered_kwh}
                )

    def wake(self) -> None:
        self._review_bookings()
        self._place_queued()
        self._count_public_load()
        for shared in filter(None, map(self._shared, self._config.feeders)):
            if shared.share_out():
                self._refit_slots()
        self.after_mail()

    def _review_bookings(self) -> None:
        """Refuses what can never be booked, ends the waits that are overdue, and forgets old slots."""
        bookings = self.state.bookings
        for ticket, booking in list(bookings.items()):
            is_overdue = booking.answer_due is not None and booking.answer_due <= self.now
            if booking.stage == "queued" and (objection := self._objection(booking)):
                self._refuse(ticket, objection)
            elif booking.stage == "appealing" and is_overdue:
                booking.enter("queued")
            elif booking.stage == "at_host" and is_overdue:
                self._release(ticket)
                self._ask_next_host(ticket)
            elif booking.stage == "at_retailer" and is_overdue:
                self._refuse(ticket, f"{self._retailer(booking)} did not answer")
            elif booking.slot and booking.slot.end < self.now - DAY:
                del bookings[ticket]

    def _place_queued(self) -> None:
        bookings = self.state.bookings
        queued = {ticket: b.request for ticket, b in bookings.items() if b.stage == "queued"}
        search = self._prioritiser.search("outside requests over public plugs")
        slots = self._pool.place(self.now, queued, map(Use.of, self._public_slots().values()), search)
        for ticket, request in queued.items():
            if ticket in slots:
                self._propose(ticket, slots[ticket])
            elif not bookings[ticket].has_appealed and self._restricted_feeder(request):
                bookings[ticket].enter("appealing", self.now + APPEAL_WAIT)
                bookings[ticket].has_appealed = self._load_changed = True
            else:
                self._ask_next_host(ticket)

    def _retailer(self, booking: Booking) -> str | None:
        return self._scenario.rvpp_of(booking.request.customer)

    def _objection(self, booking: Booking) -> str | None:
        if self._retailer(booking) is None:
            return f"no retailer has a contract with {booking.request.customer}"
        if booking.request.start > self.now + BOOKING_HORIZON:
            return TOO_FAR_AHEAD
        return None

    def _restricted_feeder(self, request: ChargingRequest) -> str | None:
        for name, feeder in self._config.feeders.items():
            is_limited = name in self._oversubscribed or any(
                x.start < request.end and x.end > request.start for x in self.state.limits.get(name, [])
            )
            if is_limited and any(plug.connector == request.connector for plug in feeder.plugs):
                return name
        return None

    def _requeue(self, booking: Booking) -> None:
        booking.enter("queued")
        self.wake_by(self.now)

    def _ask_next_host(self, ticket: str) -> None:
        booking = self.state.bookings[ticket]
        request = booking.request
        hosts = (depot for depot in self._depots if depot not in (request.customer, *booking.hosts_asked))
        if host := next(hosts, None):
            booking.enter("at_host", self.now + ANSWER_WAIT)
            booking.hosts_asked.append(host)
            self._to_hosts[host].requests[ticket] = request
        elif self._pool.fits(request):
            self._refuse(ticket, f"no plug of {self.name} has the time and power free before its deadline")
        else:
            self._refuse(
                ticket,
                f"no public plug of {self.name} has a {request.connector} connector, nor has a host room",
            )

    def _propose(self, ticket: str, slot: Slot) -> None:
        booking = self.state.bookings[ticket]
        booking.enter("at_retailer", self.now + ANSWER_WAIT)
        booking.slot = slot
        self._proposed.append(ticket)

    def _change_slot(self, ticket: str, slot: Slot) -> None:
        booking = self.state.bookings[ticket]
        booking.slot = slot
        if booking.stage == "granted":
            self._answers.append((booking, slot))
            self._load_changed |= slot.owner == self.name or booking.has_appealed
            self.keep("slot", ticket, slot.model_dump(mode="json", exclude={"profile"}))

    def _release(self, ticket: str) -> None:
        booking = self.state.bookings[ticket]
        if booking.stage == "at_host" or (booking.slot and booking.slot.owner != self.name):
            self._to_hosts[booking.hosts_asked[-1]].withdrawn.append(ticket)
        self._load_changed |= booking.stage == "granted" or booking.has_appealed
        if booking.stage == "granted":
            self._freed_at.add(self._retailer(booking))
        booking.slot = None

    def _refuse(self, ticket: str, reason: str) -> None:
        self._release(ticket)
        booking = self.state.bookings.pop(ticket)
        self._answers.append((booking, Refusal(request_id=booking.request.request_id, reason=reason)))
        self.keep("slot", ticket, booking.request.model_dump(mode="json"), {"refused": reason})

    def after_mail(self) -> None:
        for host, requests in self._to_hosts.items():
            self.send(host, requests)
        self._ask_retailers()
        self._answer_requesters()
        if self._load_changed:
            self._count_public_load()
            self._command_plugs()
            self._send_forecast()
        for booking in self.state.bookings.values():
            if booking.answer_due:
                self.wake_by(booking.answer_due)
        self._answers, self._proposed, self._load_changed = [], [], False
        self._to_hosts.clear()
        self._freed_at.clear()

    def _ask_retailers(self) -> None:
        """A queue with nothing proposed only says what the retailer's customers still hold."""
        if not (self._proposed or self._freed_at):
            return
        queues: dict[str | None, ChargingQueue] = defaultdict(lambda: ChargingQueue(proposed={}))
        for ticket, booking in self.state.bookings.items():
            if booking.slot:
                queue = queues[self._retailer(booking)]
                (queue.proposed if ticket in self._proposed else queue.held)[ticket] = booking.slot
        for retailer, queue in queues.items():
            if retailer and queue.proposed:
                self.send(retailer, queue, expires=self.now + ANSWER_WAIT)
        for retailer in sorted(filter(None, self._freed_at)):
            if not queues[retailer].proposed:
                self.send(retailer, queues[retailer])

    def _answer_requesters(self) -> None:
        by_request: dict[tuple[str, str], ChargingSlots] = defaultdict(ChargingSlots)
        for booking, outcome in self._answers:
            answer = by_request[booking.requester, booking.message_id]
            if isinstance(outcome, Slot):
                answer.slots.append(outcome)
            else:
                answer.refusals.append(outcome)
        for (requester, message_id), answer in by_request.items():
            reply = Reply.of(len(answer.slots), len(answer.refusals))
            self.send(requester, answer, correlation_id=message_id, reply=reply)

    def _coming_charges(self) -> Iterator[tuple[str, list[Stretch]]]:
        """The plug and the rest of the profile of each granted public slot, in order of time."""
        for ticket, slot in sorted(self._public_slots().items(), key=lambda item: item[1].start):
            profile = clip(slot.profile, since=self.now)
            if self.state.bookings[ticket].stage == "granted" and any(s.power_kw for s in profile):
                yield slot.plug_id, profile

    def _command_plugs(self) -> None:
        # A plug that has lost its last slot is told so with an empty profile.
        profiles: dict[str, list[Stretch]] = {plug_id: [] for plug_id in self.state.commanded_plugs}
        for plug_id, profile in self._coming_charges():
            profiles.setdefault(plug_id, []).extend(profile)
        self.state.commanded_plugs = [plug_id for plug_id, profile in profiles.items() if profile]
        by_gateway: dict[str, list[EndDeviceControl]] = defaultdict(list)
        for plug_id, profile in profiles.items():
            gateway = self._scenario.gateway_of(self._feeder_of[plug_id])
            by_gateway[gateway].append(EndDeviceControl(charger_id=plug_id, profile=profile))
        for gateway, controls in by_gateway.items():
            self.send(gateway, EndDeviceControls(controls=controls))

    def _send_forecast(self) -> None:
        blocks: dict[str, list[LoadBlock]] = {feeder: [] for feeder in self._config.feeders}
        for plug_id, profile in self._coming_charges():
            blocks[self._feeder_of[plug_id]].append(firm_block(profile))
        for feeder, own in blocks.items():
            own += self._appeals(feeder)
        self.send(EVPP, DERGroupForecasts(blocks=blocks))

    def _appeals(self, feeder: str) -> list[LoadBlock]:
        requests = (b.request for b in self.state.bookings.values() if b.stage == "appealing")
        return [wanted_block(request) for request in requests if self._restricted_feeder(request) == feeder]

    def _count_public_load(self) -> None:
        for name in self._config.feeders:
            if shared := self._shared(name):
                slots = (s for s in self._public_slots().values() if self._feeder_of[s.plug_id] == name)
                booked = [x for slot in slots for x in slot.profile if x.power_kw > 0 and x.end > self.now]
                shared.take_public_load(booked, self._appeals(name))
