"""Asks one service over HTTP, within bounds of size and time, and keeps its token out of every message."""

import json
import os
import ssl
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, urlencode, urlsplit
from urllib.request import HTTPHandler, HTTPSHandler, OpenerDirector, ProxyHandler, Request

from pydantic import ValidationError

from fleetvpp.protocol.base import Model, explain
from fleetvpp.protocol.scenario.feeds import FeedConfig
from fleetvpp.tables.errors import InputError

MOST_REPLY_BYTES = 8_000_000
REPLY_WAIT_S = 30.0
MOST_PAGES = 20
# ENTSO-E bans for this long, and others do not say.
UNSTATED_RETRY = timedelta(minutes=10)
LONGEST_RETRY = timedelta(days=7)
LEAST_TOKEN_LENGTH = 8  # A shorter one could be part of a price, and is blanked out of every reply.

M = TypeVar("M", bound=Model)


class FeedError(Exception):
    """The source gave nothing usable this time."""

    def __init__(self, cause: str, retry_at: datetime | None = None) -> None:
        super().__init__(cause)
        self.retry_at = retry_at


@dataclass(frozen=True)
class WebReply:
    status: int
    body: bytes
    retry_at: datetime | None

    def check(self) -> None:
        if self.status == HTTPStatus.OK:
            return
        cause = f"the service answered with HTTP {self.status}"
        if 300 <= self.status < 400:
            cause += ", and redirections are not followed"
        elif self.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            cause += ", so it refuses us or our token"
        elif self.status == HTTPStatus.TOO_MANY_REQUESTS:
            cause += ", so its limit on requests is reached"
        elif text := " ".join(self.body[:1000].decode(errors="replace").split()):
            cause += f": {text!r:.200}"
        raise FeedError(cause, self.retry_at)

    def parse(self, shape: type[M]) -> M:
        self.check()
        try:
            return shape.model_validate_json(self.body)
        except ValidationError as error:
            raise FeedError(f"the reply is not as expected: {explain(error, most=2)}") from None


class Web:
    def __init__(self, config: FeedConfig, own_url: str, token: str | None) -> None:
        self.token = token
        self._url = config.url or own_url
        # With no handler for redirections, which could take the token elsewhere.
        self._opener = OpenerDirector()
        self._opener.add_handler(HTTPHandler())
        if urlsplit(self._url).scheme == "https":
            self._opener.add_handler(HTTPSHandler(context=ssl.create_default_context()))
        if not config.is_on_loopback:
            self._opener.add_handler(ProxyHandler())

    def get(self, path: str, query: Mapping[str, str | float]) -> WebReply:
        return self._ask(Request(f"{self._url}{path}?{urlencode(query, quote_via=quote)}"))

    def post(self, path: str, content: Mapping[str, Any]) -> WebReply:
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        return self._ask(Request(f"{self._url}{path}", json.dumps(content).encode(), headers))

    def without_token(self, text: str) -> str:
        if self.token:
            for spelling in (self.token, quote(self.token, safe=""), self.token.replace("/", "\\/")):
                text = text.replace(spelling, "TOKEN")
        return text

    def _ask(self, request: Request) -> WebReply:
        request.add_header("User-Agent", f"fleetvpp/{version('fleetvpp')}")
        try:
            with self._opener.open(request, timeout=REPLY_WAIT_S) as response:
                # An error page may repeat the request. Latin-1 leaves every other byte as it is.
                body = self.without_token(_read_body(response).decode("latin-1")).encode("latin-1")
                return WebReply(response.status, body, _retry_at(response))
        except (OSError, HTTPException) as error:
            cause = self.without_token(str(getattr(error, "reason", error)) or type(error).__name__)
            raise FeedError(f"{urlsplit(self._url).netloc} cannot be read: {cause!r:.200}") from None


def _read_body(response: HTTPResponse) -> bytes:
    give_up_at = time.monotonic() + REPLY_WAIT_S
    body = bytearray()
    while part := response.read1(65_536):
        body += part
        if len(body) > MOST_REPLY_BYTES:
            raise FeedError(f"the reply is larger than the limit of {MOST_REPLY_BYTES // 10**6} MB")
        if time.monotonic() > give_up_at:
            raise TimeoutError("timed out")
    if response.length:
        raise ConnectionError("the reply was cut short")
    return bytes(body)


def _retry_at(response: HTTPResponse) -> datetime | None:
    """Retry-After holds a number of seconds, or a date."""
    now = datetime.now(UTC)
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return now + timedelta(seconds=min(float(text), LONGEST_RETRY.total_seconds()))
    with suppress(ValueError, OverflowError):
        stated = parsedate_to_datetime(text)
        return bounded_retry(stated.replace(tzinfo=stated.tzinfo or UTC))
    return now + UNSTATED_RETRY if response.status == HTTPStatus.TOO_MANY_REQUESTS else None


def bounded_retry(stated: datetime) -> datetime:
    now = datetime.now(UTC)
    return max(now, min(stated, now + LONGEST_RETRY))


def read_token(name: str, config: FeedConfig) -> str | None:
    """No message shows the variable's name or the file's, since either may be the token by mistake."""
    if config.token_variable:
        place = f"feed.{name}.token_variable"
        token = os.environ.get(config.token_variable, "").strip()
        if not token:
            raise InputError(f"{place}: that environment variable is not set")
    elif config.token_file:
        place = f"feed.{name}.token_file"
        try:
            token = Path(config.token_file).read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise InputError(f"{place}: {error.strerror}") from None
    else:
        return None
    if not (LEAST_TOKEN_LENGTH <= len(token) <= 4096 and all("!" <= letter <= "~" for letter in token)):
        raise InputError(
            f"{place}: expected the token alone, as one word of {LEAST_TOKEN_LENGTH} signs or more"
        )
    return token
