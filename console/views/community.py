"""An energy community's day."""

from datetime import date

from pydantic import Field

from fleetvpp.console.views.moment import Moment
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.community import CommunityClearing, CommunitySettlement


class CommunityDay(Model):
    day: date
    clearing: CommunityClearing | None
    settlement: CommunitySettlement | None
    days: list[date] = Field(description="Those that have been cleared or settled.")


def community_day(moment: Moment, day: date | None = None) -> CommunityDay:
    plant, day = moment.plant, day or moment.today
    return CommunityDay(
        day=day,
        clearing=plant.clearings.get(day),
        settlement=plant.statements.get(day),
        days=sorted({*plant.clearings, *plant.statements}),
    )
