"""A site's sessions and limits as the arrays that `site_sharing` works on."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from fleetvpp.agents.open_session import OpenSession
from fleetvpp.optimizers.charging.site_sharing import Demands, Limit, least_power_kw
from fleetvpp.protocol.base import PowerLimit


def demands_of(cars: Sequence[OpenSession], now: datetime, min_current_a: float) -> Demands:
    """Each wants full power at once."""
    sessions, now_s = [car.session for car in cars], int(now.timestamp())
    power_kw = np.array([session.max_power_kw for session in sessions])
    return Demands(
        now_s=now_s,
        low_kw=np.zeros(len(cars)),
        full_from_s=np.full(len(cars), now_s),
        departure_s=np.array([session.departure.timestamp() for session in sessions], np.int64),
        left_kwh=np.maximum(0.0, [car.left_kwh(now) for car in cars]),
        power_kw=power_kw,
        min_power_kw=least_power_kw(power_kw, min_current_a),
        claim_kwh=np.array([session.energy_kwh / session.priority for session in sessions]),
    )


def limit_of(sessions: int, connection_kw: float, limits: Sequence[PowerLimit], now: datetime) -> Limit:
    """Over all the sessions. None of the limits may have ended."""
    edges = sorted({now, *(max(now, x.start) for x in limits), *(x.end for x in limits)})
    limit_kw = [min([connection_kw, *(x.limit_kw for x in limits if x.start <= t < x.end)]) for t in edges]
    from_s = np.array([edge.timestamp() for edge in edges], np.int64)
    return Limit(np.ones(sessions, np.bool_), from_s, np.array(limit_kw))
