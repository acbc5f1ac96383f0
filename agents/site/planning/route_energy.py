"""What a route takes from a vehicle's battery in the day's weather."""

from functools import lru_cache

from fleetvpp.optimizers.consumption import Body, Conditions, Leg, route_energy_kwh
from fleetvpp.protocol.depot import DepotSettings, Route, Vehicle
from fleetvpp.protocol.messages.planning import RouteExtension

# A stated energy is for mild, dry weather. Each of its hours gains what the model's hour in town does.
_TOWN_HOUR = (Leg(distance_km=35, duration_min=60),)
_BODY_COLUMNS = ("mass_kg", "frontal_area_m2", "drag_coefficient", "rolling_resistance")

_modelled_kwh = lru_cache(10_000)(route_energy_kwh)


def predicted_kwh(
    route: Route, vehicle: Vehicle, settings: DepotSettings, extension: RouteExtension | None
) -> float:
    return _unextended_kwh(route, vehicle, settings) + (extension.energy_kwh if extension else 0)


def _unextended_kwh(route: Route, vehicle: Vehicle, settings: DepotSettings) -> float:
    body = _body(tuple(getattr(vehicle, column) for column in _BODY_COLUMNS))
    weather = Conditions(temperature_c=settings.temperature_c, precipitation_mm_h=settings.precipitation_mm_h)
    if route.energy_kwh is not None:
        per_hour_kwh = _modelled_kwh(_TOWN_HOUR, body, weather) - _modelled_kwh(
            _TOWN_HOUR, body, Conditions()
        )
        return max(0.0, route.energy_kwh + per_hour_kwh * route.duration_min / 60)
    legs = tuple(Leg(**dict(leg)) for leg in route.legs) or (Leg(route.distance_km or 0, route.duration_min),)
    return _modelled_kwh(legs, body, weather)


@lru_cache(1000)
def _body(values: tuple[float | None, ...]) -> Body:
    return Body(**{column: value for column, value in zip(_BODY_COLUMNS, values, strict=True) if value})
