"""What both ends of an OCPP connection need around the library."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, cast

from ocpp.routing import on

Handler = TypeVar("Handler", bound=Callable[..., Any])

# The library would log whole messages, with drivers' cards in them, and a traceback for each bad one.
OCPP_UNHEARD = logging.Logger("ocpp", logging.CRITICAL)


def handles(action: str, *, by_schema: bool = False) -> Callable[[Handler], Handler]:
    """Real chargers break the schemas in harmless ways, so by default a call is taken as it comes."""
    return cast(Callable[[Handler], Handler], on(action, skip_schema_validation=not by_schema))


async def until_one_ends(*jobs: Coroutine[Any, Any, None]) -> None:
    """Raises what that one raised, once the others have been cancelled."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
