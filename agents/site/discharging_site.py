"""A market site that gives energy back, a quarter-hour at a time, from the cars that can spare it."""

from datetime import datetime

import numpy as np

from fleetvpp.agents.open_session import OpenSession
from fleetvpp.agents.site.forecasting_site import ForecastingSite, ForecastingState
from fleetvpp.agents.site.lender import Lender
from fleetvpp.agents.site.market_site import control_for
from fleetvpp.agents.site.site_demands import demands_of
from fleetvpp.optimizers.charging.discharging import discharge_kw
from fleetvpp.optimizers.charging.site_sharing import Demands
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import Booking
from fleetvpp.protocol.messages.devices import (
    EndDeviceControls,
    EndDeviceEvents,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import DischargeAnswer, DischargeRequest, FlexibleSessions
from fleetvpp.protocol.quarters import next_quarter_start, quarter_of
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.markets import DischargeConfig
from fleetvpp.protocol.scenario.names import AGGREGATOR


class DischargingState(ForecastingState):
    lent_until: datetime | None = None


class DischargingSite(ForecastingSite):
    state: DischargingState
    _state_type = DischargingState

    def __init__(self, name: str, scenario: Scenario, discharge: DischargeConfig) -> None:
        super().__init__(name, scenario)
        self._terms = discharge
        self.on(DischargeRequest, [AGGREGATOR], self._take_request)

    def _end_lending(self) -> None:
        """It still discharges."""

    def _take_events(self, message: Message[EndDeviceEvents]) -> None:
        state = self.state
        for event in message.payload.events:
            if (gone := state.lenders.pop(event.session_id, None)) and gone.lent:
                state.sessions[event.session_id] = gone.lent
            if event.kind == "plugged" and event.need and self._terms.allows(event.need):
                state.lenders[event.session_id] = Lender(session=event.need)
        super()._take_events(message)

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        """A discharge was added to the need when it was ordered, so only the aggregator takes its reading."""
        drawn = [reading for reading in message.payload.readings if reading.power_kw >= 0]
        given = [reading for reading in message.payload.readings if reading.power_kw < 0]
        for reading in drawn:
            if (lender := self.state.lenders.get(reading.session_id)) and lender.lent:
                lender.lent.take_reading(reading)
        if drawn:
            super()._take_readings(message.model_copy(update={"payload": MeterReadings(readings=drawn)}))
        if given:
            self.send(AGGREGATOR, MeterReadings(readings=given))
        self._resume_if_due()

    def _required_at(self, charger_id: str) -> list[str]:
        """A booking or an order to charge now ends a car's discharging, at once and for its stay."""
        state = self.state
        for session_id, lender in state.lenders.items():
            if lender.session.charger_id == charger_id:
                lender.is_excused = True
                if lender.lent:
                    self.send(self._devices, EndDeviceControls(controls=[control_for(lender.session, [])]))
                    self._resume([lender])
                elif session_id not in state.sessions:
                    state.sessions[session_id] = lender.when_full()
                    lender.untold_kwh = state.sessions[session_id].metered_kwh
                    self.send(AGGREGATOR, FlexibleSessions(closed=[session_id]))
        return super()._required_at(charger_id)

    def _take_booking(self, booking: Booking, changes: FlexibleSessions) -> None:
        for session_id in self._required_at(booking.charger_id or ""):
            if (lender := self.state.lenders.get(session_id)) and booking.energy_kwh is not None:
                booking = booking.model_copy(update={"energy_kwh": booking.energy_kwh + lender.refills_kwh})
        super()._take_booking(booking, changes)

    def _tell_of(self, changes: FlexibleSessions) -> None:
        lenders = self.state.lenders
        changes.guessed = [
            lenders[s.session_id].as_told(s) if s.session_id in lenders else s for s in changes.guessed
        ]
        super()._tell_of(changes)

    def _take_request(self, message: Message[DischargeRequest]) -> None:
        self._resume_if_due()
        request, power_kw = message.payload, 0.0
        if not self.state.lent_until and quarter_of(request.time) == quarter_of(self.now):
            power_kw = self._discharge(request.power_kw)
        answer = DischargeAnswer(time=request.time, power_kw=round(power_kw, 3))
        self.send(AGGREGATOR, answer, correlation_id=message.header.message_id)

    def _discharge(self, wanted_kw: float) -> float:
        state, now, until, terms = self.state, self.now, next_quarter_start(self.now), self._terms
        willing = {key: lender for key, lender in state.lenders.items() if not lender.is_excused}
        known = {key: lender.when_full() for key, lender in willing.items()} | state.sessions
        cars = {key: car for key, car in known.items() if car.session.departure > now}
        if not cars:
            return 0.0
        depth_kwh = np.array([terms.depth_kwh * (key in willing) for key in cars])
        demands, limit = self._demands(list(cars.values())), self._site_limit(len(cars))
        powers_kw = discharge_kw(
            demands, depth_kwh, limit, int(until.timestamp()), wanted_kw, terms.round_trip
        )
        chosen = {key: kw for key, kw in zip(cars, powers_kw.tolist(), strict=True) if kw}
        for key, power_kw in chosen.items():
            lender = willing[key]
            lender.lent, lender.discharge = cars[key], [Stretch(start=now, end=until, power_kw=-power_kw)]
            lender.add_refill(lender.lent, -energy_of(lender.discharge) / terms.round_trip)
            lender.lent.order(now, [])
            state.sessions.pop(key, None)
        if chosen:
            state.lent_until = until
            self.wake_by(until)
            controls = [control_for(willing[key].session, willing[key].discharge) for key in chosen]
            self.send(self._devices, EndDeviceControls(controls=controls))
            self.send(AGGREGATOR, FlexibleSessions(closed=list(chosen)))
        return sum(chosen.values())

    def _demands(self, cars: list[OpenSession]) -> Demands:
        """A car that came full has a claim on its refill too."""
        claim_kwh = np.array([max(car.session.energy_kwh, 1.0) / car.session.priority for car in cars])
        return demands_of(cars, self.now, self._config.min_current_a)._replace(claim_kwh=claim_kwh)

    def _resume_if_due(self) -> None:
        if self.state.lent_until and self.state.lent_until <= self.now:
            self.state.lent_until = None
            self._resume(list(self.state.lenders.values()))

    def _resume(self, lenders: list[Lender]) -> None:
        needs = []
        for lender in lenders:
            if plugged := lender.lent:
                # What was cut short needs no refill.
                lender.add_refill(
                    plugged, energy_of(clip(lender.discharge, self.now)) / self._terms.round_trip
                )
                lender.lent, lender.discharge, lender.untold_kwh = None, [], plugged.metered_kwh
                self.state.sessions[plugged.session.session_id] = plugged
                needs.append(lender.as_told(plugged.session))
        if needs:
            self.send(AGGREGATOR, FlexibleSessions(resumed=needs))
            self.wake_by(self.now)

    def wake(self) -> None:
        self._resume_if_due()
        super().wake()
        if self.state.lent_until:
            self.wake_by(self.state.lent_until)
