"""A depot as its dispatcher's messages have changed it."""

from pydantic import ValidationError

from fleetvpp.protocol.base import Model, explain
from fleetvpp.protocol.depot import Depot, DepotSettings, Route, Unavailability
from fleetvpp.protocol.messages.devices import clip
from fleetvpp.protocol.messages.planning import DepotChanges, RouteExtension


def summed(earlier: RouteExtension | None, added: RouteExtension) -> RouteExtension:
    """Raises ValueError if the sum is beyond an extension's bounds, since it could not be read back."""
    if earlier is None:
        return added
    minutes, energy_kwh = earlier.minutes + added.minutes, earlier.energy_kwh + added.energy_kwh
    try:
        return RouteExtension(route_id=added.route_id, minutes=minutes, energy_kwh=energy_kwh)
    except ValidationError as error:
        raise ValueError(f"the extensions of {added.route_id!r} together: {explain(error)}") from None


class Changes(Model):
    """Only the changes are stored, so that the depot's files can still be edited between runs."""

    settings: dict[str, bool | float | None] = {}
    routes: dict[str, Route] = {}
    cancelled: list[str] = []
    extensions: dict[str, RouteExtension] = {}  # by route, summed
    unavailable: list[Unavailability] = []

    def take(self, news: DepotChanges, original: Depot) -> None:
        """Raises ValueError, and changes nothing, if the news does not fit the depot."""
        try:
            DepotSettings.model_validate(dict(original.settings) | self.settings | news.settings)
        except ValidationError as error:
            raise ValueError(f"settings: {explain(error)}") from None
        known = {route.route_id for route in (*original.routes, *self.routes.values(), *news.routes)}
        for route_id in (*news.cancelled_routes, *(extension.route_id for extension in news.extensions)):
            if route_id not in known:
                raise ValueError(f"{route_id!r} is not one of the depot's routes")
        for resource_id in (*(closure.resource_id for closure in news.unavailable), *news.back_in_service):
            if resource_id not in original.resource_ids:
                raise ValueError(f"{resource_id!r} is no vehicle, driver or plug of the depot")
        extensions = dict(self.extensions)
        for added in news.extensions:
            extensions[added.route_id] = summed(extensions.get(added.route_id), added)

        self.settings |= news.settings
        self.routes |= {route.route_id: route for route in news.routes}
        renewed = {route.route_id for route in news.routes}
        self.cancelled = [key for key in self.cancelled if key not in renewed] + news.cancelled_routes
        self.unavailable = [
            kept
            for closure in self.unavailable
            for kept in clip([closure], until=news.back_in_service.get(closure.resource_id))
        ] + news.unavailable
        self.extensions = extensions

    def applied_to(self, original: Depot) -> Depot:
        routes = {route.route_id: route for route in original.routes} | self.routes
        return original.model_copy(
            update={
                "settings": DepotSettings.model_validate(dict(original.settings) | self.settings),
                "routes": [route for route_id, route in routes.items() if route_id not in self.cancelled],
                "unavailable": original.unavailable + self.unavailable,
            }
        )
