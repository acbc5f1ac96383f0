"""A day's power, quarter-hour by quarter-hour: the grid's side, and the market's."""

from collections.abc import Mapping
from datetime import date, datetime

from pydantic import Field

from fleetvpp.console.views.moment import Moment
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.market import Settlement
from fleetvpp.protocol.quarters import QUARTER_H, quarter_of

Values = list[float | None]


class Day(Model):
    """Each list has a value for each of `times`, or null where there is none."""

    day: date
    times: list[datetime]


class SitePower(Model):
    name: str
    is_public: bool = Field(description="A feeder's public plugs, rather than a company.")
    capacity_kw: float
    metered_kw: Values
    share_kw: Values = Field(description="Its share of the restrictions.")


class RestrictionView(Model):
    restriction_id: str
    start: datetime
    end: datetime
    limit_kw: float
    is_over: bool


class GridDay(Day):
    restriction_kw: Values
    sites: list[SitePower]
    restrictions: list[RestrictionView] = Field(description="Of any day, the latest first.")


class RegulationDay(Model):
    company: str
    awarded_kw: Values
    available_kw: Values
    signal_kw: Values = Field(description="The mean of the signals; negative means drawing less.")
    so_far: dict[str, float] = Field(description="Its account, with the keys that summary.json has.")


class MarketDay(Day):
    bid_kw: Values
    baseline_kw: Values = Field(description="Bought a day ahead, with any later trades.")
    activation_kw: Values = Field(description="Reserve called; negative means charging less.")
    requested_kw: Values = Field(description="The baseline plus the activation.")
    metered_kw: Values = Field(description="Of the companies that the aggregator times.")
    offered_up_kw: Values
    offered_down_kw: Values
    price_per_mwh: Values
    bought_kwh: float
    so_far: Settlement = Field(description="The day's account, over the quarter-hours that have ended.")
    markets: dict[str, dict[str, float]] = Field(
        description="Energy and cost so far in each market, for a price-maker."
    )
    regulation: list[RegulationDay]
    settlements: list[Settlement] = Field(description="Of every settled day, the latest first.")


def _values(by_quarter: Mapping[int, float], quarters: range) -> Values:
    return [round(by_quarter[q], 3) if q in by_quarter else None for q in quarters]


def grid_day(moment: Moment, day: date | None = None) -> GridDay:
    grid, quarters, scenario = moment.plant.grid, moment.quarters(day), moment.scenario
    with_plugs = {name for dvpp in scenario.dvpp.values() for name, f in dvpp.feeders.items() if f.plugs}
    caps = sorted((cap for cap, _ in grid.all_restrictions), key=lambda cap: cap.start, reverse=True)
    return GridDay(
        day=day or moment.today,
        times=moment.times(quarters),
        restriction_kw=[known.fact.limit_kw if (known := grid.tightest(q)) else None for q in quarters],
        sites=[
            SitePower(
                name=point,
                is_public=point in with_plugs,
                capacity_kw=capacity_kw,
                metered_kw=moment.metered_kw(grid.metered_kwh[point], quarters),
                share_kw=_values(grid.share_kw[point], quarters),
            )
            for point, capacity_kw in grid.capacity_kw.items()
            if point in scenario.sbvpp or point in with_plugs
        ],
        restrictions=[
            RestrictionView(
                restriction_id=cap.restriction_id,
                start=moment.local(cap.start),
                end=moment.local(cap.end),
                limit_kw=cap.limit_kw,
                is_over=cap.end <= moment.now,
            )
            for cap in caps
        ],
    )


def market_day(moment: Moment, day: date | None = None) -> MarketDay:
    market, quarters, day = moment.plant.market, moment.quarters(day), day or moment.today
    position, points = market.position, market.bids[day].points if day in market.bids else []
    ended = range(quarters.start, max(quarters.start, min(quarters.stop, moment.quarter)))
    return MarketDay(
        day=day,
        times=moment.times(quarters),
        bid_kw=_values({quarter_of(point.time): point.power_kw for point in points}, quarters),
        baseline_kw=_values(position.baseline_kw, quarters),
        activation_kw=_values(position.activation_kw, quarters),
        requested_kw=[None if (kw := moment.requested_kw(q)) is None else round(kw, 3) for q in quarters],
        metered_kw=moment.metered_kw(position.metered_kwh, quarters),
        offered_up_kw=_values({q: offer.up_kw for q, offer in market.offers.items()}, quarters),
        offered_down_kw=_values({q: offer.down_kw for q, offer in market.offers.items()}, quarters),
        price_per_mwh=_values(position.price_per_mwh, quarters),
        bought_kwh=round(position.bought_kwh(quarters), 3),
        so_far=Settlement(day=day, **position.account(ended, moment.scenario.market)._asdict()),
        markets=position.by_market(ended) if moment.scenario.aggregator.bidding else {},
        regulation=[_regulation(moment, company, quarters, ended) for company in sorted(market.regulation)],
        settlements=[market.settlements[each] for each in sorted(market.settlements, reverse=True)],
    )


def _regulation(moment: Moment, company: str, quarters: range, ended: range) -> RegulationDay:
    market = moment.plant.market
    book, fee_per_mwh = market.regulation[company], moment.scenario.market.imbalance_fee_per_mwh
    begun = {q: entry for q, entry in book.quarters.items() if q <= moment.quarter}
    return RegulationDay(
        company=company,
        awarded_kw=_values({q: entry.awarded_kw for q, entry in book.quarters.items()}, quarters),
        available_kw=_values({q: entry.available_kw for q, entry in begun.items()}, quarters),
        signal_kw=_values({q: (x.down_kwh - x.up_kwh) / QUARTER_H for q, x in begun.items()}, quarters),
        so_far=book.account(ended, market.position.price_per_mwh, fee_per_mwh),
    )
