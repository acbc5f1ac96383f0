"""What the aggregator bid, bought, was called for and ordered."""

from collections import defaultdict
from datetime import date, datetime
from typing import Any

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.aggregator.regulation import RegulationBook, enter_in_books
from fleetvpp.console.plant.heard import Heard
from fleetvpp.protocol.envelope import Header, Message
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, DischargeRequest
from fleetvpp.protocol.messages.market import (
    Activation,
    EnergyBid,
    RegulationSignal,
    ReserveBid,
    ReserveBidPoint,
    Schedule,
    Settlement,
    Trades,
)
from fleetvpp.protocol.quarters import drop_before, quarter_of
from fleetvpp.protocol.scenario.names import AGGREGATOR


class Market:
    def __init__(self) -> None:
        self.position = Position()
        self.bids: dict[date, EnergyBid] = {}
        self.schedules: dict[date, Header] = {}
        self.offers: dict[int, ReserveBidPoint] = {}  # by quarter-hour
        self.calls: dict[int, Header] = {}
        self.dispatches: dict[str, Heard[DERGroupDispatches]] = {}  # Each company's last.
        self.settlements: dict[date, Settlement] = {}
        self.regulation: defaultdict[str, RegulationBook] = defaultdict(RegulationBook)  # by company
        # Each company's last
        self.discharges: dict[str, Heard[DischargeRequest]] = {}
        self.signals: dict[str, Heard[RegulationSignal]] = {}

    def take(self, message: Message[Any]) -> None:
        header, payload = message.header, message.payload
        enter_in_books(self.regulation, message)
        match payload:
            case EnergyBid():
                self.bids[payload.day] = payload
            case Schedule():
                self.position.take_schedule(payload)
                self.schedules[payload.day] = header
            case ReserveBid() if header.source == AGGREGATOR:
                self.offers |= {quarter_of(point.time): point for point in payload.points}
            case Activation() if header.source == AGGREGATOR:
                self.position.pass_on(payload)
            case Activation():
                self.position.take_activation(payload)
                self.calls[quarter_of(payload.time)] = header
            case DERGroupDispatches():
                self.dispatches[header.destination] = Heard(payload, header)
            case Trades():
                self.position.take_trades(payload)
            case DischargeRequest():
                self.discharges[header.destination] = Heard(payload, header)
            case RegulationSignal() if header.source == AGGREGATOR:
                self.signals[header.destination] = Heard(payload, header)
            case Settlement():
                self.settlements[payload.day] = payload

    def forget(self, before: datetime) -> None:
        """Settlements outlast the rest."""
        self.position.forget(quarter_of(before))
        books = (book.quarters for book in self.regulation.values())
        drop_before(quarter_of(before), self.offers, self.calls, *books)
        drop_before(before.date(), self.bids, self.schedules)
