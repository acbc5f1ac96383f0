"""Carries out an operator's command at a connected station."""

from fleetvpp.gateways.ocpp.stations.caller import Caller, Urgency
from fleetvpp.gateways.ocpp.stations.limiter import Limiter
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Call, Dialect
from fleetvpp.gateways.ocpp.wire.frames import Answer, plain
from fleetvpp.gateways.trace import without_secrets
from fleetvpp.protocol.messages.field import DeviceCommand, DeviceReport

_SUCCESSES = ("Accepted", "Scheduled", "Unlocked", "RebootRequired")


def _outcome(answer: Answer | None, successes: tuple[str, ...] = _SUCCESSES) -> tuple[bool, str]:
    if answer is None:
        return False, "It did not answer, so it may or may not have been done."
    return answer.is_one_of(*successes), f"It answered {answer.status}."


class Operating:
    def __init__(self, station: Station, dialect: Dialect, caller: Caller, limiter: Limiter) -> None:
        self._station = station
        self._dialect = dialect
        self._caller = caller
        self._limiter = limiter

    async def carry_out(self, command: DeviceCommand) -> None:
        asked, dialect, board = command.asked, self._dialect, self._station.board
        plug = self._station.plug_of(asked.charger_id)
        connector, setting = plug.config.connector, asked.setting or ""
        match asked.command:
            case "check":
                limits_a = await self._limiter.composite_a(plug)
                report = DeviceReport(kind="composite", device=plug.charger_id, order=command.number)
                if limits_a:
                    report.current_a = limits_a[0]
                    report.later_a = limits_a[-1]
                board.report(report)
                return
            case "read_setting" | "change_setting" if (
                "." not in setting and "." in dialect.settings.measurands
            ):
                outcome = False, "In OCPP 2.0.1 a setting is COMPONENT.VARIABLE."
            case "read_setting":
                outcome = await self._read(setting)
            case "change_setting":
                answer = await self._call(dialect.write(setting, asked.value or ""))
                outcome = _outcome(answer and dialect.write_status(answer))
            case "clear_profiles":
                outcome = await self._clear()
            case "start":
                outcome = _outcome(
                    await self._call(dialect.start(connector, asked.tag or "", command.number))
                )
            case _:
                outcome = _outcome(await self._call(dialect.command(command, connector)))
        board.conclude(command, *outcome)

    async def _call(self, call: Call) -> Answer | None:
        return await self._caller.call(call, Urgency.COMMAND)

    async def _read(self, setting: str) -> tuple[bool, str]:
        answer = await self._call(self._dialect.read([setting]))
        if answer is None or answer.error:
            return _outcome(answer)
        if (value := self._dialect.values_in(answer).get(setting.lower())) is None:
            return False, f"It has no setting {setting}, or does not show it."
        return (
            True,
            f"{setting} is {plain(without_secrets({'key': setting, 'value': value})['value'], 1000)!r}.",
        )

    async def _clear(self) -> tuple[bool, str]:
        """Clears the whole station, maximum and all. Meanwhile its full current is held back."""
        async with self._limiter.paused:
            await self._station.store_all("clearing")
            for purpose in (self._dialect.maximum_purpose, "TxProfile", "TxDefaultProfile"):
                answer = await self._caller.call(self._dialect.clear(purpose), Urgency.LIMIT)
                succeeded, says = _outcome(answer, ("Accepted", "Unknown"))
                if not succeeded:
                    return False, says
        self._station.report_all("cleared")
        return True, "Its profiles are cleared, and the gateway's own are sent again."
