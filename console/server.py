"""The web server: its guard, its errors and its life."""

import asyncio
import socket
import threading
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import HTMLResponse, JSONResponse
from starlette.exceptions import HTTPException

from fleetvpp.console.access import Access, is_cross_site
from fleetvpp.console.api import action_routes, reading_routes
from fleetvpp.console.drawing.document import static_text
from fleetvpp.console.drawing.markup import tag
from fleetvpp.console.following import Follower
from fleetvpp.console.link import Link, RefusedError, UnconfirmedError
from fleetvpp.console.pages.frame import bare_page
from fleetvpp.console.pages.routes import page_routes
from fleetvpp.console.views.moment import NotFoundError
from fleetvpp.protocol.setup import Setup

STATIC_TYPES = {"style.css": "text/css", "console.js": "text/javascript"}
# These say nothing of the plant.
OPEN_PATHS = ("/healthz", *(f"/static/{name}" for name in STATIC_TYPES))
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self';"
    " img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
STATUS_CODES = {NotFoundError: 404, RefusedError: 409, UnconfirmedError: 504}


def _problem(request: Request, code: int, detail: str) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if code == 401 else None
    if request.scope["path"].startswith(("/api/", "/openapi")) or request.method != "GET":
        return JSONResponse({"detail": detail}, code, headers)
    if code == 401:
        return HTMLResponse(bare_page("Console", tag("p.note", detail)), code, headers)
    back = tag("p", tag("a", "Back to the overview", href="/"))
    return HTMLResponse(bare_page("No such page", tag("p.verdict.wary", detail), back), code)


def _refusal(request: Request, access: Access) -> Response | None:
    """No cookie carries the token, so a browser never sends it by itself for another site."""
    if request.method in ("GET", "HEAD"):
        if request.scope["path"] in OPEN_PATHS or access.may_read(request.headers):
            return None
        return _problem(request, 401, "Away from loopback, reading needs the token.")
    if is_cross_site(request.headers):
        return _problem(request, 403, "Actions are not taken from another site.")
    if not access.has_token(request.headers):
        return _problem(request, 401, "Actions need the token, as `Authorization: Bearer TOKEN`.")
    return None


def make_app(follower: Follower, access: Access, link: Link) -> FastAPI:
    app = FastAPI(
        title="fleetvpp console",
        version=version("fleetvpp"),
        description="Times are ISO 8601 with an offset, and power is positive when the fleet consumes."
        " Actions need `Authorization: Bearer TOKEN`, and away from loopback so does reading.",
        # FastAPI's own pages for this document load scripts from the internet.
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    for router in (reading_routes(follower), action_routes(follower, link), page_routes(follower)):
        app.include_router(router)
    app.add_middleware(GZipMiddleware, compresslevel=1)

    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        response = _refusal(request, access) or await answer(request)
        response.headers.update(HEADERS)
        return response

    @app.get("/healthz", tags=["reading"])
    async def get_health() -> dict[str, bool]:
        """Says that the console itself is up. It needs no token."""
        return {"up": True}

    @app.get("/static/{name}", include_in_schema=False)
    def get_static(name: str) -> Response:
        if name not in STATIC_TYPES:
            raise NotFoundError("There is no such file.")
        return Response(static_text(name), media_type=STATIC_TYPES[name])

    def explain_error(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return _problem(request, error.status_code, f"{error.detail}.")
        if isinstance(error, RequestValidationError):
            if error.errors()[0]["type"] == "json_invalid":
                return _problem(request, 422, "The body is not JSON.")
            faults = (
                f"{'.'.join(map(str, fault['loc'][1:])) or 'body'}:"
                f" {fault['msg'].removeprefix('Value error, ')}"
                for fault in error.errors()[:5]
            )
            return _problem(request, 422, "; ".join(faults))
        return _problem(request, STATUS_CODES[type(error)], str(error))

    for kind in (HTTPException, RequestValidationError, *STATUS_CODES):
        app.add_exception_handler(kind, explain_error)
    return app


def serve(
    listener: socket.socket, setup: Setup, run: Path, access: Access, link: Link, closing: threading.Event
) -> None:
    """Blocks until `closing` is set."""
    follower = Follower(setup, run, link)
    threading.Thread(target=follower.follow, args=(closing,), daemon=True).start()
    config = uvicorn.Config(
        make_app(follower, access, link),
        log_config=None,
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)

    def stop_when_told() -> None:
        closing.wait()
        server.should_exit = True

    threading.Thread(target=stop_when_told, daemon=True).start()
    asyncio.run(server.serve([listener]))
