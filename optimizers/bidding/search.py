"""The default solver: rounds the relaxation's blends, descends from there, and polishes the best."""

import numpy as np

from fleetvpp.optimizers.bidding.descent import Descent
from fleetvpp.optimizers.bidding.lattice import Lattice
from fleetvpp.optimizers.bidding.model import Model, Plan
from fleetvpp.optimizers.bidding.polish import polish
from fleetvpp.optimizers.bidding.relaxation import Relaxation


def search(model: Model, relaxation: Relaxation, seed: int) -> Plan | None:
    periods = model.shape[0]
    descent = Descent(Lattice(model, relaxation, (model.rate_mwh.max() or 1) / 32))
    descent.guide = relaxation.weights
    energy, price = np.array([blend[blend[:, 2].argmax(), :2] for blend in relaxation.blends]).T
    descent.start_from(energy, price)
    for period in [*range(periods), *range(periods)[::-1]] * 2:
        descent.improve(period)
    widest = Plan(model.most_bid_mwh, model.top_price, *(m.depth_mwh for m in model.later_markets), energy)
    return polish(model, descent.plan()) or polish(model, widest)
