"""Suppliers whose prices include VAT and their own fees: Octopus and Tibber."""

from urllib.parse import parse_qsl, urlsplit

from fleetvpp.gateways.feeds.question import Question
from fleetvpp.gateways.feeds.web import MOST_PAGES, FeedError, Web
from fleetvpp.gateways.feeds.wholesale import periods_from
from fleetvpp.protocol.base import Model, Time
from fleetvpp.protocol.messages.feeds import FeedReply
from fleetvpp.protocol.quarters import DAY, QUARTER
from fleetvpp.tables.errors import shown

PER_MWH_OF_PENCE_PER_KWH = 10
TIBBER_MOST_PAST_QUARTERS = 672


class _OctopusRate(Model):
    valid_from: Time
    valid_to: Time | None
    value_inc_vat: float
    payment_method: str | None = None


class _Octopus(Model):
    next: str | None
    results: list[_OctopusRate]


def octopus(web: Web, question: Question) -> FeedReply:
    product = question.config.product
    path = f"/v1/products/{product}/electricity-tariffs/E-1R-{product}-{question.config.region}"
    query = {
        "period_from": f"{question.since:%Y-%m-%dT%H:%M}Z",
        "period_to": f"{question.until:%Y-%m-%dT%H:%M}Z",
        "page_size": "1500",
    }
    rates: list[_OctopusRate] = []
    for _ in range(MOST_PAGES):
        page = web.get(f"{path}/standard-unit-rates/", query).parse(_Octopus)
        rates += page.results
        if not page.next:
            break
        query = dict(parse_qsl(urlsplit(page.next).query))  # A reply must not send us to another host.
    else:
        raise FeedError(f"the reply has more than {MOST_PAGES} pages")
    periods = (
        (rate.valid_from, rate.valid_to or question.until, rate.value_inc_vat * PER_MWH_OF_PENCE_PER_KWH)
        for rate in rates
        if rate.payment_method in (None, "DIRECT_DEBIT")
    )
    return FeedReply(values=question.values(periods))


class _TibberPrice(Model):
    startsAt: Time
    total: float | None
    currency: str | None = None


class _PriceInfo(Model):
    today: list[_TibberPrice]
    tomorrow: list[_TibberPrice] | None = None


class _PriceRange(Model):
    nodes: list[_TibberPrice]


class _Subscription(Model):
    priceInfo: _PriceInfo
    priceInfoRange: _PriceRange | None = None


class _Home(Model):
    id: str
    currentSubscription: _Subscription | None


class _Viewer(Model):
    homes: list[_Home]


class _TibberData(Model):
    viewer: _Viewer | None


class _TibberError(Model):
    message: str = ""


class _Tibber(Model):
    data: _TibberData | None = None
    errors: list[_TibberError] = []


def tibber(web: Web, question: Question) -> FeedReply:
    fields = "{startsAt total currency}"
    wanted = f"priceInfo(resolution: QUARTER_HOURLY) {{today {fields} tomorrow {fields}}}"
    # Within a day of now, `today` has it all.
    if question.since < question.now - DAY:
        quarters = min((question.now - question.since) // QUARTER, TIBBER_MOST_PAST_QUARTERS)
        wanted += f" priceInfoRange(resolution: QUARTER_HOURLY, last: {quarters}) {{nodes {fields}}}"
    query = f"{{viewer {{homes {{id currentSubscription {{{wanted}}}}}}}}}"
    reply = web.post("/v1-beta/gql", {"query": query}).parse(_Tibber)
    if not (reply.data and reply.data.viewer):
        raise FeedError(f"the service says {reply.errors[0].message if reply.errors else 'nothing'!r:.200}")
    subscription = _chosen(reply.data.viewer.homes, question.config.home)
    past = subscription.priceInfoRange.nodes if subscription.priceInfoRange else []
    rows = [*past, *subscription.priceInfo.today, *(subscription.priceInfo.tomorrow or [])]
    for currency in {row.currency for row in rows}:
        question.check_currency(currency)
    prices = {row.startsAt: None if row.total is None else row.total * 1000 for row in rows}
    return FeedReply(values=question.values(periods_from(prices)))


def _chosen(homes: list[_Home], wanted: str | None) -> _Subscription:
    subscribed = {home.id: home.currentSubscription for home in homes if home.currentSubscription}
    if not subscribed:
        raise FeedError("no home of this account has a subscription")
    if wanted is None and len(subscribed) == 1:
        return next(iter(subscribed.values()))
    if wanted not in subscribed:
        raise FeedError(f"set the feed's home to one of {shown(list(subscribed))}")
    return subscribed[wanted]
