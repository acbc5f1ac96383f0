"""The pages' addresses."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Query
from fastapi.responses import HTMLResponse

from fleetvpp.console.api import Day, Offset, Search
from fleetvpp.console.drawing.depot import Resource
from fleetvpp.console.drawing.markup import Html
from fleetvpp.console.following import Follower
from fleetvpp.console.pages import agents, chargers, depots, grid, market, overview
from fleetvpp.console.views.moment import Status


def page_routes(follower: Follower) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    def show(render: Callable[..., Html], *arguments: Any) -> HTMLResponse:
        with follower.moment() as moment:
            return HTMLResponse(render(moment, *arguments))

    @router.get("/")
    def overview_page() -> HTMLResponse:
        return show(overview.overview)

    @router.get("/attention")
    def attention_page(offset: Offset = 0) -> HTMLResponse:
        return show(overview.attention_page, offset)

    @router.get("/chargers")
    def chargers_page(search: Search = "", status: Status | None = None, offset: Offset = 0) -> HTMLResponse:
        return show(chargers.chargers_page, search, status, offset)

    @router.get("/sessions")
    def sessions_page(search: Search = "", offset: Offset = 0) -> HTMLResponse:
        return show(chargers.sessions_page, search, offset)

    @router.get("/why")
    def why_page(
        subject: Annotated[str, Query(alias="id", max_length=300)] = "", owner: str | None = None
    ) -> HTMLResponse:
        return show(chargers.why_page, subject, owner)

    @router.get("/depots")
    def depot_page(
        name: str | None = None, day: Day = None, by: Resource = "vehicles", offset: Offset = 0
    ) -> HTMLResponse:
        return show(depots.depot_page, name, day, by, offset)

    @router.get("/grid")
    def grid_page(day: Day = None, offset: Offset = 0) -> HTMLResponse:
        return show(grid.grid_page, day, offset)

    @router.get("/market")
    def market_page(day: Day = None) -> HTMLResponse:
        return show(market.market_page, day)

    @router.get("/community")
    def community_page(day: Day = None) -> HTMLResponse:
        return show(market.community_page, day)

    @router.get("/agents")
    def agents_page() -> HTMLResponse:
        return show(agents.agents_page)

    return router
