"""Serves the scenario's OCPP stations over websockets."""

import contextlib
import logging
import sqlite3
from collections import defaultdict
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from fleetvpp.gateways.ocpp.admission import Admission, choose_version, dialect_named, identity_in
from fleetvpp.gateways.ocpp.connection import StationConnection
from fleetvpp.gateways.ocpp.proxy.back_end import BackEnd
from fleetvpp.gateways.ocpp.proxy.cards import Cards
from fleetvpp.gateways.ocpp.proxy.dialling import Dialler
from fleetvpp.gateways.ocpp.proxy.spool import Spool
from fleetvpp.gateways.ocpp.stations.habits import Facts, open_database
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Dialect16
from fleetvpp.gateways.ocpp.wire.peer import MOST_FRAME_BYTES, WEBSOCKETS_UNHEARD, DeadLinkError
from fleetvpp.gateways.ocpp.wire.profiles import Plug
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.gateways.trace import Trace
from fleetvpp.protocol.messages.field import DeviceCommand
from fleetvpp.protocol.scenario.gateway import OCPP, GatewayConfig
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

_FAULT_CODES = (CloseCode.PROTOCOL_ERROR, CloseCode.INVALID_DATA, CloseCode.MESSAGE_TOO_BIG)


class OcppServer:
    def __init__(
        self, name: str, gateway: GatewayConfig, board: Switchboard, run: Path, database_file: Path
    ) -> None:
        self._name = name
        self._gateway = gateway
        self._board = board
        self._run = run
        self._database_file = database_file
        self._plugs: dict[str, dict[int, Plug]] = defaultdict(dict)  # by identity, then connector
        for site in gateway.sites.values():
            for key, charger in site.chargers.items():
                if charger.adapter == OCPP:
                    self._plugs[charger.device or key][charger.connector] = Plug(key, charger, site.voltage_v)
        self._admission = Admission(name, gateway.ocpp, self._plugs, board, run)
        self._stations: dict[str, Station] = {}
        self._back_ends: dict[str, BackEnd] = {}
        self._connections: dict[str, StationConnection] = {}

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[str]:
        """Yields its URL."""
        config, tls = self._gateway.ocpp, self._admission.tls()
        async with contextlib.AsyncExitStack() as stack:
            self._add_stations(stack.enter_context(contextlib.closing(open_database(self._database_file))))
            for back_end in self._back_ends.values():
                stack.push_async_callback(back_end.close)
                back_end.resume()
            try:
                server = await serve(
                    self._serve,
                    config.host,
                    config.port,
                    ssl=tls,
                    process_request=self._admission.check_request,
                    process_response=self._admission.check_response,
                    select_subprotocol=choose_version,
                    compression=None,
                    server_header=None,
                    max_size=MOST_FRAME_BYTES,
                    ping_interval=None,
                    close_timeout=0.5,
                    logger=WEBSOCKETS_UNHEARD,
                    backlog=1024,
                )
            except OSError as error:
                cause = f"cannot listen on {config.host}:{config.port}: {error.strerror}"
                raise InputError(f"gateway.{self._name}.ocpp: {cause}") from None
            await stack.enter_async_context(server)
            host = f"[{config.host}]" if ":" in config.host else config.host
            yield f"{'wss' if tls else 'ws'}://{host}:{next(iter(server.sockets)).getsockname()[1]}"

    def _add_stations(self, database: sqlite3.Connection) -> None:
        gateway = self._gateway
        dialler = Dialler(gateway.ocpp) if gateway.ocpp.back_end_url else None
        cards = Cards(database, gateway.ocpp.while_back_end_down)
        waiting = Spool.prepare(database)
        for identity, plugs in self._plugs.items():
            configs = [plug.config for plug in plugs.values()]
            trace = Trace(self._run, identity, any(config.trace for config in configs))
            facts = Facts(database, identity)
            station = Station(identity, plugs, gateway, self._board, facts, trace, self._admission.refuse)
            self._stations[identity] = station
            for plug in plugs.values():
                self._board.command_lines[plug.charger_id] = partial(self._command, station)
            if dialler and gateway.is_proxied(configs[0]):
                self._back_ends[identity] = BackEnd(station, dialler, Spool(database, identity), cards)
        for identity in waiting - self._back_ends.keys():
            self._board.notice(
                identity, f"{self._database_file.name} keeps calls for a back end it no longer has"
            )

    def _command(self, station: Station, command: DeviceCommand) -> None:
        if command.asked.command == "trace":
            self._board.conclude(command, *station.trace.switch_on())
        elif connection := self._connections.get(station.identity):
            connection.command(command)
        else:
            self._board.conclude(command, False, "Nothing was done: it is not connected.")

    async def _serve(self, socket: ServerConnection) -> None:
        identity = identity_in(socket.request)
        station = self._stations[identity]
        if socket.subprotocol is None:
            log.warning("%r names no subprotocol, and is taken to speak OCPP 1.6", identity)
        # A charger that connects again has lost its earlier link, whether or not we have noticed.
        if earlier := self._connections.get(identity):
            earlier.hang_up()
        dialect = dialect_named(socket.subprotocol or "") or Dialect16()
        connection = StationConnection(station, socket, dialect, self._back_ends.get(identity))
        self._connections[identity] = connection
        try:
            await connection.serve()
        except ConnectionClosed as closed:
            if closed.sent and not closed.rcvd_then_sent and closed.sent.code in _FAULT_CODES:
                station.notice(f"its link was dropped: {closed.sent}")
        except DeadLinkError as error:
            station.notice(f"its link was dropped: {error}")
        except Exception:
            log.exception("%s dropped %r after a fault of its own", self._name, identity)
        finally:
            if self._connections.get(identity) is connection:
                del self._connections[identity]
