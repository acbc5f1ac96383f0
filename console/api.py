"""The JSON API."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, Query, Security
from fastapi.security import HTTPBearer
from pydantic import Field

from fleetvpp.console.actions import REQUESTS, Intent, Request
from fleetvpp.console.following import Follower
from fleetvpp.console.link import Link, RefusedError
from fleetvpp.console.plant.devices import Remark
from fleetvpp.console.views import agents, attention, chargers, community, depots, explain, power, status
from fleetvpp.console.views.moment import Status
from fleetvpp.protocol.base import Model

Day = Annotated[
    date | None, Query(ge=date(1971, 1, 1), le=date(2190, 1, 1), description="A local day; by default today.")
]
Offset = Annotated[int, Query(ge=0, le=10**9)]
Limit = Annotated[int, Query(ge=1, le=10_000)]
Search = Annotated[
    str, Query(max_length=200, description="Part of a charger's, vehicle's, session's or owner's name.")
]


class Receipt(Model):
    message_id: str = Field(description="Under which the action is in the recording.")
    says: str


class Problem(Model):
    detail: str


def _problems(**meanings: str) -> dict[int | str, dict[str, Any]]:
    return {int(code[1:]): {"model": Problem, "description": text} for code, text in meanings.items()}


def reading_routes(follower: Follower) -> APIRouter:
    problems = _problems(_401="Away from loopback, reading needs the token.", _422="A parameter is wrong.")
    router = APIRouter(prefix="/api/v1", tags=["reading"], responses=problems)
    unknown = _problems(_404="Nothing has that name.")

    @router.get("/status")
    def get_status() -> status.PlantStatus:
        """The time, the load and the chargers' states."""
        with follower.moment() as moment:
            return status.status(moment)

    @router.get("/attention")
    def get_attention(offset: Offset = 0, limit: Limit = 50) -> attention.Attention:
        """What a person should look at, the most pressing first."""
        with follower.moment() as moment:
            return attention.attention(moment, limit, offset)

    @router.get("/events")
    def get_events() -> list[status.Event]:
        """The last 200 events worth telling, the latest first."""
        with follower.moment() as moment:
            return status.events(moment)

    @router.get("/agents")
    def get_agents() -> list[agents.AgentView]:
        """The hierarchy, with each agent's health, algorithm and fitness curves."""
        with follower.moment() as moment:
            return agents.agents(moment)

    @router.get("/grid")
    def get_grid(day: Day = None) -> power.GridDay:
        """Each site's metered load and limits, and the restrictions."""
        with follower.moment() as moment:
            return power.grid_day(moment, day)

    @router.get("/market")
    def get_market(day: Day = None) -> power.MarketDay:
        """Bids, reserve, requested and metered power, and settlement."""
        with follower.moment() as moment:
            return power.market_day(moment, day)

    @router.get("/community")
    def get_community(day: Day = None) -> community.CommunityDay:
        """An energy community's clearing and statements."""
        with follower.moment() as moment:
            return community.community_day(moment, day)

    @router.get("/depots/{name}", responses=unknown)
    def get_depot(name: str, day: Day = None) -> depots.DepotDay:
        """A depot's routes and charging."""
        with follower.moment() as moment:
            return depots.depot_day(moment, name, day)

    @router.get("/chargers")
    def get_chargers(
        search: Search = "", status: Status | None = None, offset: Offset = 0, limit: Limit = chargers.PAGE
    ) -> chargers.ChargerPage:
        """Chargers with their sessions. Faults come first."""
        with follower.moment() as moment:
            return chargers.chargers(moment, search, status, offset, limit)

    @router.get("/remarks")
    def get_remarks(charger_id: Annotated[str, Query(min_length=1, max_length=200)]) -> list[Remark]:
        """A real charger's last notices, and the answers to its last commands. The latest first."""
        with follower.moment() as moment:
            return moment.plant.devices.remarks(charger_id)

    @router.get("/sessions")
    def get_sessions(
        search: Search = "", offset: Offset = 0, limit: Limit = chargers.PAGE
    ) -> chargers.SessionPage:
        """Sessions that have ended, the last first."""
        with follower.moment() as moment:
            return chargers.past_sessions(moment, search, offset, limit)

    @router.get("/explain", responses=unknown)
    def get_explanation(
        subject: Annotated[str, Query(alias="id", min_length=1, max_length=300)], owner: str | None = None
    ) -> list[explain.Explanation]:
        """Why a charger, vehicle, session or route is as it is: an answer for each owner of the id."""
        with follower.moment() as moment:
            return explain.explain(moment, subject, owner)

    return router


def action_routes(follower: Follower, link: Link) -> APIRouter:
    problems = _problems(
        _401="The token is missing or wrong.",
        _403="A browser sent it from another site.",
        _404="Nothing has that name.",
        _409="It was not taken, for the reason given.",
        _422="The request is wrong.",
        _504="No answer came, so it may or may not have been taken.",
    )
    # The server's guard checks the token. This only declares it in the OpenAPI document.
    token = Security(HTTPBearer(auto_error=False, scheme_name="token"))
    router = APIRouter(prefix="/api/v1/actions", tags=["actions"], responses=problems, dependencies=[token])

    def intent_of(request: Request) -> Intent:
        with follower.moment() as moment:
            if moment.obstacle:
                raise RefusedError(moment.obstacle)
            return request.intent(moment)

    def endpoint_for(kind: type[Request]) -> Callable[[Request], Awaitable[Receipt]]:
        async def act(request: Request) -> Receipt:
            intent = await asyncio.to_thread(intent_of, request)
            return Receipt(message_id=await link.act(intent.agent, intent.order), says=intent.says)

        act.__annotations__["request"] = kind
        return act

    for name, kind in REQUESTS.items():
        router.post(f"/{name}", name=name.replace("-", "_"), description=kind.__doc__)(endpoint_for(kind))
    return router
