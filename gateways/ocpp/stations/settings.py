"""Reads what a station allows, and switches on the metering that the gateway needs.

A question that fails is asked in smaller parts, and then the setting is written without knowing it.
Only what is of no use as it is gets changed, since each change is a write to the charger's flash.
"""

from collections.abc import Awaitable, Callable

from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Call, Dialect
from fleetvpp.gateways.ocpp.wire.frames import Answer
from fleetvpp.gateways.ocpp.wire.samples import CURRENT, ENERGY, POWER

SAMPLE_EVERY_S = 30
SLOWEST_SAMPLE_S = 60
READ_ALL = "reading its settings"


def is_usable_interval(value: object) -> bool:
    return 0 < (as_number(value) or 0) <= SLOWEST_SAMPLE_S


def with_measurands(value: str, wanted: tuple[str, ...]) -> str | None:
    """That list with the wanted ones added, or None if it has them."""
    has = [word.strip() for word in value.split(",") if word.strip()]
    lacking = [word for word in wanted if word not in has]
    return ",".join(has + lacking) if lacking else None


class Settings:
    def __init__(
        self, station: Station, dialect: Dialect, ask: Callable[[Call, str], Awaitable[Answer | None]]
    ) -> None:
        """`ask` takes the name of a step, and leaves out one that has cost the link before."""
        self._station = station
        self._dialect = dialect
        self._names = dialect.settings
        self._ask = ask
        self._values: dict[str, str | None] = {}  # None for one that it does not have.
        skipped = {name.lower() for plug in station.plugs.values() for name in plug.config.skipped_settings}
        self._wanted = [name for name in self._names.all if name.lower() not in skipped]

    @property
    def units(self) -> list[str]:
        """Those that it says it allows come first. It may be wrong, so the other is there too."""
        named = {
            word.strip().lower() for word in (self._values.get(self._names.allowed_units) or "").split(",")
        }
        return ["W", "A"] if named & {"w", "power"} and not named & {"a", "current"} else ["A", "W"]

    @property
    def most_stack_level(self) -> int:
        level = as_number(self._values.get(self._names.most_stack_level))
        return 1 if level is None else max(0, int(level))

    async def read_all(self) -> None:
        if self._wanted:
            await self._read(self._wanted, READ_ALL)

    async def complete(self) -> None:
        names = self._names
        # Where the one question cost the link, the lists of measurands are the likeliest cause.
        lists = (names.measurands, *names.edge_measurands)
        risky = lists if READ_ALL in self._station.habits.fatal_steps else ()
        for name in self._wanted:
            if (
                name not in self._values
                and name not in risky
                and not await self._read([name], f"reading {name}")
            ):
                break
        interval = self._values.get(names.sample_interval, "")
        if (
            names.sample_interval in self._wanted
            and interval is not None
            and not is_usable_interval(interval)
        ):
            await self._write(names.sample_interval, [str(SAMPLE_EVERY_S)])
        for name in (name for name in lists if name in self._wanted):
            if name not in self._values:
                self._station.notice(f"its {name} could not be read, and is left as it is")
            elif (value := self._values[name]) is not None:
                choices = [(ENERGY, POWER, CURRENT), (ENERGY, POWER), (ENERGY,)]
                wanted = choices if name == names.measurands else choices[-1:]
                await self._write(name, [text for each in wanted if (text := with_measurands(value, each))])

    async def _read(self, names: list[str], step: str) -> bool:
        """Returns whether it is worth asking on."""
        answer = await self._ask(self._dialect.read(names), step)
        if answer is None:
            return step in self._station.habits.fatal_steps
        values = self._dialect.values_in(answer)
        for name in names:
            if name.lower() in values or (len(names) == 1 and answer.error is None):
                self._values[name] = values.get(name.lower())
        return True

    async def _write(self, name: str, choices: list[str]) -> None:
        status = None
        for value in choices:
            answer = await self._ask(self._dialect.write(name, value), f"changing {name}")
            answer = answer and self._dialect.write_status(answer)
            if answer and answer.is_one_of("Accepted"):
                return
            if answer and answer.is_one_of("RebootRequired"):
                self._station.notice(f"it needs a reset before its new {name} is in force")
                return
            status = answer.status if answer else "nothing"
        if status:
            self._station.notice(f"its {name} could not be changed: it answered {status}")
