"""The library's decorator for handlers, with types."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from ocpp.routing import on

Handler = TypeVar("Handler", bound=Callable[..., Any])


def handles(action: str, *, by_schema: bool = False) -> Callable[[Handler], Handler]:
    """Real chargers break the schemas in harmless ways, so by default a call is taken as it comes."""
    return cast(Callable[[Handler], Handler], on(action, skip_schema_validation=not by_schema))
