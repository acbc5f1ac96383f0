"""A newcomer's price-quota curve, from the offers that others made in one period of an auction."""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bidding.problem import Curve


class Auction(NamedTuple):
    """Rows of price per MWh and power in MW. What was matched is also among what was offered."""

    offered_sales: Floats
    offered_purchases: Floats
    matched_sales: Floats
    matched_purchases: Floats


def _quotas_mw(auction: Auction, prices: Floats, as_offered: bool) -> Floats:
    """At each price, what sellers have left once the buyers who pay more are served.

    An auction rejects some cheap sales for their conditions, so the offers cross below its price. Unless
    `as_offered`, those stay out and the curve starts where the auction cleared.
    """
    sales, purchases, sold, bought = (
        np.bincount(np.searchsorted(prices, side[:, 0]), side[:, 1], len(prices)) for side in auction
    )
    quotas: Floats = np.cumsum(sales + purchases) - purchases.sum()
    if not as_offered and sold.any() and bought.any():
        is_at_least_cleared = prices >= prices[sold > 0].max()
        spare = np.maximum(sales - sold, 0) * is_at_least_cleared
        unserved = np.maximum(purchases - bought, 0) * (prices <= prices[bought > 0].min())
        quotas = (np.cumsum(spare + bought + unserved) - unserved.sum()) * is_at_least_cleared
    return quotas


def quota_curve(auctions: list[Auction], most_mw: float, hours: float, steps: int, as_offered: bool) -> Curve:
    """A period that spans several auctions buys in each what it can get at the price."""
    prices = np.unique(np.concatenate([side[:, 0] for auction in auctions for side in auction]))
    quotas_mw = np.clip(
        [_quotas_mw(auction, prices, as_offered).round(6) for auction in auctions], 0, most_mw
    )
    upto_mwh = (quotas_mw.mean(axis=0) * hours).round(9)
    rising = np.flatnonzero(np.diff(upto_mwh, prepend=0) > 0)
    return _coarsened(list(zip(upto_mwh[rising].tolist(), prices[rising].tolist(), strict=True)), steps)


def _coarsened(curve: Curve, steps: int) -> Curve:
    """Merges steps into the next one up, those first that overstate the cost least."""
    while len(curve) > steps:
        upto, price = np.array(curve).T
        del curve[int((np.diff(upto, prepend=0)[:-1] * np.diff(price)).argmin())]
    return curve
