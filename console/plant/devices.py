"""What gateways have said of their real chargers: notices, and answers to commands."""

from collections import defaultdict, deque
from datetime import datetime
from typing import Any

from pydantic import Field

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import ChargerAnswer, CommandName
from fleetvpp.protocol.messages.planning import Records

KEPT_REMARKS = 20  # of each kind, for each charger


class Remark(Model):
    time: datetime
    gateway: str
    says: list[str]
    command: CommandName | None = Field(default=None, description="That it answers; null for a notice.")
    message_id: str | None = Field(default=None, description="Of that command, as its receipt gave it.")
    succeeded: bool = False


class Devices:
    def __init__(self) -> None:
        self._answers: dict[str, deque[Remark]] = defaultdict(lambda: deque(maxlen=KEPT_REMARKS))
        self._notices: dict[str, deque[Remark]] = defaultdict(lambda: deque(maxlen=KEPT_REMARKS))

    def take(self, message: Message[Any]) -> None:
        header, payload = message.header, message.payload
        if isinstance(payload, ChargerAnswer):
            answer = Remark(
                time=header.timestamp,
                gateway=header.source,
                says=payload.says,
                command=payload.command,
                message_id=header.correlation_id,
                succeeded=payload.succeeded,
            )
            self._answers[payload.charger_id].append(answer)
        elif isinstance(payload, Records):
            for record in (record for record in payload.records if record.entity == "notice"):
                notice = Remark(
                    time=header.timestamp, gateway=header.source, says=[str(record.actual.get("says"))]
                )
                self._notices[record.id].append(notice)

    def remarks(self, charger_id: str) -> list[Remark]:
        """The latest first."""
        both = [*self._notices.get(charger_id, ()), *self._answers.get(charger_id, ())]
        return sorted(both, key=lambda remark: remark.time)[::-1]
