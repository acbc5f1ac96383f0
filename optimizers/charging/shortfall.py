"""How much each car gets where the room cannot serve them all.

What routes depend on comes first. Cars that compete for the same slots then each lack a share of their
need in inverse proportion to their priority.
"""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.charging.flow import Flow, bottleneck
from fleetvpp.optimizers.charging.network import Network

# Cars are sorted into groups by how scarce their slots are, by halving at most this many times.
MOST_SPLITS = 5


def fair_amounts_kwh(
    network: Network, most_kwh: Floats, tiers_kwh: list[Floats], claim_kwh: Floats
) -> Floats:
    """By supplier. Each of the tiers is served as far as those before it allow."""
    flow = network.flow = network.empty_flow()
    flow.most_kwh[:] = most_kwh
    for wanted_kwh in tiers_kwh:
        _serve(network, wanted_kwh > 0, wanted_kwh, claim_kwh, MOST_SPLITS)
    return np.bincount(network.graph.car, network.flow.kwh, len(claim_kwh)).astype(np.float64)


def _serve(network: Network, group: Flags, wanted_kwh: Floats, claim_kwh: Floats, splits: int) -> None:
    """Adds the group to the flow. Where an even share does not fit, those in the way are served first."""
    before = network.flow
    lack_kwh = _attempt(network, before, wanted_kwh * group)
    if not network.is_served:
        shares_kwh = np.zeros(len(group))
        shares_kwh[group] = wanted_kwh[group] - _shared(lack_kwh, wanted_kwh[group], claim_kwh[group])
        _attempt(network, before, shares_kwh)
        crowded = group & bottleneck(network.graph, network.flow)[0]
        if splits and crowded.any() and (group & ~crowded).any():
            network.flow = before
            for part in (crowded, group & ~crowded):
                _serve(network, part, wanted_kwh, claim_kwh, splits - 1)
            return
        network.flow.wanted_kwh[:] += wanted_kwh * group - shares_kwh
        network.fill_at_once(network.room_kwh)
    network.flow.wanted_kwh[:] = 0


def _attempt(network: Network, before: Flow, wanted_kwh: Floats) -> float:
    """Returns the energy that found no room."""
    network.flow = before._replace(
        kwh=before.kwh.copy(), wanted_kwh=wanted_kwh.copy(), load_kwh=before.load_kwh.copy()
    )
    network.fill_at_once(network.room_kwh)
    return float(network.flow.wanted_kwh.sum())


def _shared(lack_kwh: float, wanted_kwh: Floats, claim_kwh: Floats) -> Floats:
    """Shares a lack out in proportion to the claims, but to no car beyond what it wants."""
    order = np.argsort(wanted_kwh / claim_kwh)
    ratios = (wanted_kwh / claim_kwh)[order]
    lacks_kwh = np.cumsum(wanted_kwh[order]) + ratios * (claim_kwh.sum() - np.cumsum(claim_kwh[order]))
    ratio = np.interp(lack_kwh, np.append(0, lacks_kwh), np.append(0, ratios))
    return np.asarray(np.minimum(wanted_kwh, ratio * claim_kwh))
