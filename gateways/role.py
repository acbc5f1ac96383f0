"""A gateway as a bus participant. To their owners, its chargers look like the simulator's."""

import logging
from collections import defaultdict
from datetime import UTC, datetime, timedelta

from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.gateways.chargers.charger import Charger, ChargerMemory, Counters
from fleetvpp.gateways.chargers.effects import Effects
from fleetvpp.gateways.chargers.intake import Intake
from fleetvpp.gateways.chargers.stays import Stays, could_end_with
from fleetvpp.gateways.commands import Commands, OpenCommand
from fleetvpp.gateways.mqtt.adapters import adapter_of
from fleetvpp.gateways.notices import Notices
from fleetvpp.gateways.reporting import session_news, state_news
from fleetvpp.gateways.steering.connection import Connection
from fleetvpp.gateways.steering.sharing import default_currents_a
from fleetvpp.gateways.steering.site import Site, SiteMemory
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import Bookings, ChargerCommand, RefusedChargers
from fleetvpp.protocol.messages.devices import EndDeviceControls
from fleetvpp.protocol.messages.field import DeviceOrders, DeviceReport, DeviceReports
from fleetvpp.protocol.messages.grid import FeederShare, GridLimits
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.gateway import OCPP
from fleetvpp.protocol.scenario.names import CONSOLE, OPERATOR

log = logging.getLogger(__name__)

STEER_EVERY_S = 5
# With more chargers, what is not urgent is steered once a second, so that a plug-in finds no queue.
LARGE_SITE = 100
MOST_UNPLACED_CARDS = 1000


class GatewayState(RoleState):
    sites: dict[str, SiteMemory] = {}
    chargers: dict[str, ChargerMemory] = {}
    counters: Counters = Counters()
    unplaced_cards: dict[str, DeviceReport] = {}  # By station and transaction, until it names its EVSE.
    commands: dict[int, OpenCommand] = {}
    notices: Notices = Notices()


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
        self.on(ChargerCommand, [OPERATOR, CONSOLE], self._take_command)

    def _bind(self) -> None:
        """Joins the scenario to the stored state, which the runtime puts in place after we are built."""
        if self._bound_to is self.state:
            return
        state = self._bound_to = self.state
        self._sites: dict[str, Site] = {}
        self._chargers: dict[str, Charger] = {}
        self._commands = Commands(self._config, self._chargers, state.commands)
        for name, site in self._config.sites.items():
            is_public = name not in self._scenario.sbvpp
            sure_kw = self._limits_kw[name] if is_public else self._scenario.sure_kw(name)
            defaults_a = default_currents_a(site, sure_kw)
            memory = state.sites.setdefault(name, SiteMemory())
            for key, config in site.chargers.items():
                adapter = None if config.adapter == OCPP else adapter_of(self._config, config)
                supply = site.supplies.get(config.supply or "")
                settle_s = self._config.settle_s if config.settle_s is None else config.settle_s
                self._chargers[key] = Charger(
                    key,
                    config,
                    state.chargers.setdefault(key, ChargerMemory()),
                    state.counters,
                    kw_per_a=site.power_kw(key, 1),
                    default_a=defaults_a[key],
                    can_lease=adapter.leases if adapter else config.leases,
                    settle=timedelta(seconds=settle_s),
                    has_fuse=bool(site.limit_a or (supply and supply.limit_a)),
                    lapse_a=config.min_current_a if adapter and adapter.pause_lapses else 0,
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
        for key, config in self._config.chargers.items():
            if key in state.chargers and not self._config.is_proxied(config):
                state.chargers[key].cap_a = None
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
            case "notice":
                self._notice(report.device, report.detail)
            case "done" | "failed" | "composite":
                self._commands.take_report(report, self.now)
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
        named, unplaced = self._chargers[report.device], self.state.unplaced_cards
        identity = named.config.device or named.charger_id
        key = f"{identity}/{report.transaction}"
        if not report.is_any_connector:
            if unplaced and (card := unplaced.pop(key, None)) and not report.has_card:
                report.vehicle_id, report.is_authorised = card.vehicle_id, card.is_authorised
            return named
        station = [c for own_id, c in self._chargers.items() if (c.config.device or own_id) == identity]
        meant = [charger for charger in station if charger.named(report.transaction)]
        if report.kind == "stopped" and report.transaction is None:
            meant = [charger for charger in station if could_end_with(charger, report, self.now)]
            if len(meant) > 1:
                self._effects[self._site_of[report.device]].oddities.append(("orphan_stop", report))
                return None
        if not meant and report.has_card:  # The card came before the cable.
            self.state.unplaced_cards = dict([*unplaced.items(), (key, report)][-MOST_UNPLACED_CARDS:])
        return next(iter(meant), named if report.kind == "stopped" else None)

    def _take_command(self, message: Message[ChargerCommand]) -> None:
        self._bind()
        self._commands.take(message, self.now)
        self._effects[self._site_of[message.payload.charger_id]].needs_steering = True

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
                session.is_met = bool(control.is_met)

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
        for key, charger in self._chargers.items():
            if (session := charger.session) and session.ends_at:
                Stays(charger, self.now, self._effects[self._site_of[key]]).end_if_unplugged()
        self.after_mail()

    def after_mail(self) -> None:
        self._bind()
        for key in self._commands.pass_time(self.now):
            self._effects[self._site_of[key]].needs_steering = True
        for name, site in self._sites.items():
            effects, owner = self._effects.pop(name, Effects()), self._owners[name]
            for entity, report in effects.oddities:
                facts = report.model_dump(mode="json", include={"transaction", "device_time", "register_kwh"})
                self.keep(entity, report.device, actual=facts)
            for device, says in effects.notices:
                self._notice(device, says)
            for payload in session_news(site, effects.events, self._is_stopping, self.now):
                self.send(owner, payload)
            if effects.bookings and name in self._scenario.sbvpp:  # A public plug keeps to its slot.
                self.send(owner, Bookings(bookings=effects.bookings))
            self._report_building(name, site)
            if effects.needs_steering and not effects.is_urgent and len(site.chargers) > LARGE_SITE:
                self.wake_by(self.now + timedelta(seconds=1))
            elif effects.needs_steering:
                steering = site.steer(self.now)
                self._own_mail.orders += steering.orders
                if states := state_news(name, site, steering, self._limits_kw[name], self.now):
                    self.send(owner, states)
        self._own_mail.commands, answers = self._commands.collect()
        self._outgoing += answers
        if self._own_mail.orders or self._own_mail.stored or self._own_mail.commands:
            self.send(self.name, self._own_mail)
        self._own_mail = DeviceOrders()
        self._is_stopping = False

    def _notice(self, device: str, says: str) -> None:
        if line := self.state.notices.line_for(device, says, self.now):
            self.keep("notice", device, actual={"says": line})
            if not self.is_redoing:
                log.warning("%s, of %r: %s", self.name, device, line)

    def _report_building(self, name: str, site: Site) -> None:
        meter = self._config.sites[name].meter
        readings = meter and site.memory.building.net.news(name, self.now, meter.stale_after)
        if readings and name in self._scenario.sbvpp:
            self.send(name, readings)
