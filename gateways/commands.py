"""An operator's commands to chargers, from their arrival to their answer."""

from datetime import datetime, timedelta

from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.gateways.chargers.charger import Charger, next_number
from fleetvpp.gateways.chargers.commissioning import Checking, begin_check
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import ChargerAnswer, ChargerCommand
from fleetvpp.protocol.messages.field import DeviceCommand, DeviceReport
from fleetvpp.protocol.scenario.gateway import OCPP, GatewayConfig
from fleetvpp.protocol.scenario.names import OPERATOR

ANSWER_WAIT = timedelta(minutes=2)
# An answer to `operator` is repeated until it is acknowledged, or for this long.
ANSWER_LASTS = timedelta(minutes=1)
MOST_OPEN = 1000
USUAL_TAG = "fleetvpp"


class OpenCommand(Model):
    asked: ChargerCommand
    source: str
    message_id: str
    time: datetime


class Commands:
    def __init__(
        self, gateway: GatewayConfig, chargers: dict[str, Charger], open_commands: dict[int, OpenCommand]
    ) -> None:
        self._gateway = gateway
        self._chargers = chargers
        self._open = open_commands
        self._to_send: list[DeviceCommand] = []
        self._answers: list[Outgoing] = []

    def collect(self) -> tuple[list[DeviceCommand], list[Outgoing]]:
        """Hands over what is to go to the chargers, and to those who asked."""
        collected = self._to_send, self._answers
        self._to_send = []
        self._answers = []
        return collected

    def take(self, message: Message[ChargerCommand], now: datetime) -> None:
        asked, header = message.payload, message.header
        if (charger := self._chargers.get(asked.charger_id)) is None:
            raise ValueError(f"there is no charger {asked.charger_id!r}")
        if asked.command == "start":
            asked = asked.model_copy(update={"tag": asked.tag or charger.config.start_tag or USUAL_TAG})
        obstacle = self._obstacle(charger, asked)
        number = charger.counters.orders = next_number(charger.counters.orders, now)
        self._open[number] = OpenCommand(
            asked=asked, source=header.source, message_id=header.message_id, time=now
        )
        if obstacle:
            self._answer(number, False, [f"Nothing was done: {obstacle}."], now)
        elif asked.command == "check":
            begin_check(charger, number, now)
        else:
            transaction = charger.session and charger.session.name
            self._to_send.append(DeviceCommand(number=number, asked=asked, transaction=transaction))

    def _obstacle(self, charger: Charger, asked: ChargerCommand) -> str | None:
        if len(self._open) >= MOST_OPEN:
            return f"{MOST_OPEN:,} commands are waiting for their answers"
        if asked.command == "trace":
            return None
        if charger.config.adapter != OCPP and asked.command != "check":
            return "only OCPP chargers take that command"
        if not charger.memory.link.is_online:
            return "it is not connected"
        if asked.command in ("stop", "check") and charger.session is None:
            return "no transaction is under way; plug a car in and start it"
        if asked.command == "check" and charger.memory.check:
            return "it is being checked already"
        if asked.tag and self._gateway.refuses(asked.tag, charger.config):
            return "give a tag that is among the gateway's tags"
        return None

    def take_report(self, report: DeviceReport, now: datetime) -> None:
        command = self._open.get(report.order or 0)
        if command is None or report.order is None:
            return
        if command.asked.command != "check":
            self._answer(report.order, report.kind == "done", [report.detail], now)
        elif (charger := self._chargers.get(report.device)) and charger.memory.check:
            charger.memory.check.composite = report

    def pass_time(self, now: datetime) -> list[str]:
        """Returns the chargers whose check has moved on, and so wishes for another limit."""
        moved = []
        for number, command in list(self._open.items()):
            charger = self._chargers.get(command.asked.charger_id)
            if charger and (check := charger.memory.check) and check.number == number:
                step, checking = check.step, Checking(charger, check, now)
                checking.advance()
                if checking.is_over or check.step != step:
                    moved.append(charger.charger_id)
                if checking.is_over:
                    charger.memory.check = charger.memory.ordered_at = None
                    self._answer(number, check.has_passed, check.findings, now)
                elif check.step == "profiles" != step:
                    self._to_send.append(DeviceCommand(number=number, asked=command.asked))
            elif now > command.time + ANSWER_WAIT:
                self._answer(number, False, ["No answer came, so it may or may not have been done."], now)
        return moved

    def _answer(self, number: int, succeeded: bool, says: list[str], now: datetime) -> None:
        command = self._open.pop(number)
        asked = command.asked
        answer = ChargerAnswer(
            charger_id=asked.charger_id, command=asked.command, succeeded=succeeded, says=says
        )
        # The console reads its answers from the recording.
        destination = OPERATOR if command.source == OPERATOR else None
        self._answers.append(Outgoing(destination, answer, now + ANSWER_LASTS, command.message_id))
