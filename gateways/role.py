"""A gateway as a bus participant. To their owners, its chargers look like the simulator's."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta

from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.gateways.adapters import adapter_of
from fleetvpp.gateways.charger import Charger, ChargerMemory, Counters
from fleetvpp.gateways.conditions import condition_of, state_of
from fleetvpp.gateways.connection import Connection
from fleetvpp.gateways.intake import Effects, Intake
from fleetvpp.gateways.sharing import default_currents_a
from fleetvpp.gateways.site import Site, SiteMemory, Steering
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import ChargerStates, RefusedChargers
from fleetvpp.protocol.messages.devices import EndDeviceControls, EndDeviceEvents, MeterReadings
from fleetvpp.protocol.messages.field import DeviceOrders, DeviceReport, DeviceReports
from fleetvpp.protocol.messages.grid import FeederShare, GridLimits
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.gateway import OCPP

STEER_EVERY_S = 5
# With more chargers, what is not urgent is steered once a second, so that a plug-in finds no queue.
LARGE_SITE = 100
READINGS_EVERY = timedelta(minutes=1)
# The owner hears of more headroom only in steps of this share of its limit; of less, always.
HEADROOM_STEP = 0.02


class GatewayState(RoleState):
    sites: dict[str, SiteMemory] = {}
    chargers: dict[str, ChargerMemory] = {}
    counters: Counters = Counters()


class Gateway(Role[GatewayState]):
    records_idle_turns = False

    def __init__(self, name: str, scenario: Scenario) -> None:
        super().__init__(name, GatewayState(wake_at=datetime.min.replace(tzinfo=UTC)))
        self._scenario, self._config = scenario, scenario.gateway[name]
        self._owners = {site: scenario.owner_of(site) for site in self._config.sites}
        self._site_of = {key: site for site, config in self._config.sites.items() for key in config.chargers}
        self._limits_kw = scenario.grid_limits_kw
        self._bound_to: GatewayState | None = None
        self._effects: dict[str, Effects] = defaultdict(Effects)
        self._own_mail = DeviceOrders()
        self._is_stopping = False
        self.on(DeviceReports, [name], self._take_reports)
        self.on(EndDeviceControls, self._owners.values(), self._take_controls)
        # A company's restrictions also come straight from its DVPP, so that they hold while it is down.
        self.on(GridLimits, {*self._owners.values(), *scenario.dvpp}, self._take_limits)
        self.on(FeederShare, {*self._owners.values(), *scenario.dvpp}, self._take_share)

    def _bind(self) -> None:
        """Joins the scenario to the stored state, which the runtime puts in place after we are built."""
        if self._bound_to is self.state:
            return
        state = self._bound_to = self.state
        self._sites: dict[str, Site] = {}
        self._chargers: dict[str, Charger] = {}
        for name, site in self._config.sites.items():
            is_public = name not in self._scenario.sbvpp
            sure_kw = self._limits_kw[name] if is_public else self._scenario.sure_kw(name)
            defaults_a = default_currents_a(site, sure_kw)
            memory = state.sites.setdefault(name, SiteMemory())
            for key, config in site.chargers.items():
                self._chargers[key] = Charger(
                    key,
                    config,
                    state.chargers.setdefault(key, ChargerMemory()),
                    state.counters,
                    kw_per_a=site.power_kw(key, 1),
                    default_a=defaults_a[key],
                    has_leases=config.adapter == OCPP or adapter_of(self._config, config).leases,
                    settle=timedelta(seconds=self._config.settle_s),
                )
            self._sites[name] = Site(
                self._config,
                site,
                Connection(self._limits_kw[name], sure_kw, memory.share),
                is_public=is_public,
                memory=memory,
                chargers=[self._chargers[key] for key in site.chargers],
            )

    def adapt(self) -> None:
        state = self.state
        state.chargers = {key: memory for key, memory in state.chargers.items() if key in self._site_of}
        state.sites = {name: memory for name, memory in state.sites.items() if name in self._owners}
        for site in state.sites.values():
            site.reported, site.reported_headroom_kw = {}, None
        self._bound_to = None

    def _take_reports(self, message: Message[DeviceReports]) -> None:
        self._bind()
        for report in message.payload.reports:
            transaction = self._take_report(report)
            if report.ticket is not None:
                self._own_mail.stored[report.ticket] = transaction

    def _take_report(self, report: DeviceReport) -> str | None:
        match report.kind:
            case "restarted":
                for charger in self._chargers.values():
                    self._intake(charger).take(report)
            case "stopping":
                self._is_stopping = True
            case "refused":
                self.note(RefusedChargers(reasons={report.device: report.detail}))
            case "site_power" if report.device in self._sites and report.power_kw is not None:
                is_peak = self._sites[report.device].take_site_power(report.power_kw, self.now)
                self._effects[report.device].needs_steering |= is_peak
            case _ if report.device in self._chargers and (meant := self._charger_meant(report)):
                return self._intake(meant).take(report)
        return None

    def _intake(self, charger: Charger) -> Intake:
        return Intake(charger, self.now, self._effects[self._site_of[charger.charger_id]])

    def _charger_meant(self, report: DeviceReport) -> Charger | None:
        """A report that names no connector is for the one of its station that has its transaction."""
        named = self._chargers[report.device]
        if not report.is_any_connector:
            return named
        identity = named.config.device or named.charger_id
        station = (c for key, c in self._chargers.items() if (c.config.device or key) == identity)
        return next(
            (c for c in station if c.named(report.transaction)), named if report.kind == "stopped" else None
        )

    def _take_controls(self, message: Message[EndDeviceControls]) -> None:
        self._bind()
        source = message.header.source
        for site in (site for site, owner in self._owners.items() if owner == source):
            self._sites[site].memory.owner_heard_at = self.now
            self._effects[site].needs_steering = True
        for control in message.payload.controls:
            if self._owners.get(self._site_of.get(control.charger_id, "")) != source:
                continue
            charger = self._chargers[control.charger_id]
            if control.session_id is None:
                charger.memory.standing_profile = control.profile
            if (session := charger.session) and control.session_id in (None, session.session_id):
                session.profile, session.yields = control.profile, bool(control.yields)

    def _take_limits(self, message: Message[GridLimits]) -> None:
        self._bind()
        for site, limits in message.payload.limits.items():
            company, source = self._scenario.sbvpp.get(site), message.header.source
            if site in self._owners and source in (
                self._owners[site],
                company and self._scenario.distributor_of(site),
            ):
                self._sites[site].memory.limits[source] = limits
                self._effects[site].needs_steering = True

    def _take_share(self, message: Message[FeederShare]) -> None:
        self._bind()
        share, source = message.payload, message.header.source
        if share.site not in self._sites or share.site not in self._scenario.sbvpp:
            raise ValueError(f"{self.name} guards no company {share.site!r}")
        held, dvpp = self._sites[share.site].memory.share, self._scenario.dvpp.get(source)
        if source == share.site:
            held.take_from_owner(share, message.header)
        elif dvpp and self._scenario.sbvpp[share.site].feeder in dvpp.feeders:
            held.take_from_dvpp(share, message.header)
        else:
            raise ValueError(f"{source} is neither {share.site} nor its DVPP")
        self._effects[share.site].needs_steering = True

    def wake(self) -> None:
        self.wake_by(self.now + timedelta(seconds=min(STEER_EVERY_S, self._config.lease_s // 4)))
        for site in self._owners:
            self._effects[site].needs_steering = self._effects[site].is_urgent = True
        self.after_mail()

    def after_mail(self) -> None:
        self._bind()
        for name, site in self._sites.items():
            effects = self._effects.pop(name, Effects())
            for entity, report in effects.oddities:
                facts = report.model_dump(mode="json", include={"transaction", "device_time", "register_kwh"})
                self.keep(entity, report.device, actual=facts)
            self._report_sessions(name, site, effects)
            self._report_building(name, site)
            if effects.needs_steering and not effects.is_urgent and len(site.chargers) > LARGE_SITE:
                self.wake_by(self.now + timedelta(seconds=1))
            elif effects.needs_steering:
                steering = site.steer(self.now)
                self._own_mail.orders += steering.orders
                self._report_states(name, site, steering)
        if self._own_mail.orders or self._own_mail.stored:
            self.send(self.name, self._own_mail)
        self._own_mail, self._is_stopping = DeviceOrders(), False

    def _report_sessions(self, name: str, site: Site, effects: Effects) -> None:
        """A session's readings come between its plug-in and its plug-out."""
        owner, sent_at = self._owners[name], site.memory.readings_sent_at
        if self._is_stopping or sent_at is None or self.now >= sent_at + READINGS_EVERY:
            site.memory.readings_sent_at, chargers = self.now, site.chargers
        else:
            chargers = [self._chargers[e.charger_id] for e in effects.events if e.kind == "unplugged"]
        readings = []
        for transaction in (t for charger in chargers for t in charger.memory.transactions if t.unreported):
            readings += transaction.unreported
            transaction.unreported = []
        plugged, unplugged = (
            [e for e in effects.events if e.kind == kind] for kind in ("plugged", "unplugged")
        )
        for payload, is_news in (
            (EndDeviceEvents(events=plugged), plugged),
            (MeterReadings(readings=readings), readings),
            (EndDeviceEvents(events=unplugged), unplugged),
        ):
            if is_news:
                self.send(owner, payload)

    def _report_building(self, name: str, site: Site) -> None:
        meter = self._config.sites[name].meter
        readings = meter and site.memory.building.net.news(name, self.now, meter.stale_after)
        if readings and name in self._scenario.sbvpp:
            self.send(name, readings)

    def _report_states(self, name: str, site: Site, steering: Steering) -> None:
        memory, changed = site.memory, []
        for charger, appraisal in zip(site.chargers, steering.appraisals, strict=True):
            before = memory.reported.get(charger.charger_id)
            if before and charger.memory.limits.pending:
                continue  # Its answer is about to change it again.
            condition, reason = condition_of(
                charger, appraisal.possible_a, appraisal.most_a, steering.is_restricted
            )
            session = charger.session
            facts = f"{reason} {session and (session.session_id, session.takes_a, session.soc_percent)}"
            if facts != before:
                changed.append(state_of(charger, condition, reason, appraisal.possible_a))
                memory.reported[charger.charger_id] = facts
        told_kw, headroom_kw = memory.reported_headroom_kw, round(steering.headroom_kw, 3)
        if (
            changed
            or told_kw is None
            or not 0 <= headroom_kw - told_kw < HEADROOM_STEP * self._limits_kw[name]
        ):
            memory.reported_headroom_kw = headroom_kw
            states = ChargerStates(
                site=name,
                headroom_kw=headroom_kw,
                building_kw=round(steering.building_kw, 3),
                chargers=changed,
            )
            self.send(self._owners[name], states)
