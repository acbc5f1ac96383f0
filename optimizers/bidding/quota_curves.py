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


def quota_curve(
    auction: Auction, most_mw: float, hours: float, steps: int, as_offered: bool = False
) -> Curve:
    """At each price, what sellers have left once the buyers who pay more are served.

    An auction rejects some cheap sales for their conditions, so the offers cross below its price. Unless
    `as_offered`, those stay out and the curve starts where the auction cleared.
    """
    prices = np.unique(np.concatenate([side[:, 0] for side in auction]))
    sales, purchases, sold, bought = (
        np.bincount(np.searchsorted(prices, side[:, 0]), side[:, 1], len(prices)) for side in auction
    )
    if as_offered or not sold.any() or not bought.any():
        quota_mw = np.cumsum(sales + purchases) - purchases.sum()
    else:
        is_at_least_cleared = prices >= prices[sold > 0].max()
        spare = np.maximum(sales - sold, 0) * is_at_least_cleared
        unserved = np.maximum(purchases - bought, 0) * (prices <= prices[bought > 0].min())
        quota_mw = (np.cumsum(spare + bought + unserved) - unserved.sum()) * is_at_least_cleared
    upto_mwh = (np.clip(quota_mw.round(6), 0, most_mw) * hours).round(9)
    rising = np.flatnonzero(np.diff(upto_mwh, prepend=0) > 0)
    return _coarsened(list(zip(upto_mwh[rising].tolist(), prices[rising].tolist(), strict=True)), steps)


def _coarsened(curve: Curve, steps: int) -> Curve:
    """Merges steps into the next one up, those first that overstate the cost least."""
    while len(curve) > steps:
        upto, price = np.array(curve).T
        del curve[int((np.diff(upto, prepend=0)[:-1] * np.diff(price)).argmin())]
    return curve
