"""What energy costs in each slot, and how high a site with a peak charge should let its import go."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.charging.flow import bottleneck
from fleetvpp.optimizers.charging.network import HOUR_S, Network
from fleetvpp.optimizers.charging.problem import PeakCharge, Prices

MOST_RAISES = 50
# A share of the peak, so that the search takes no more steps at a large site than at a small one.
PEAK_PRECISION = 2e-5
GOLDEN_SHARE = (5**0.5 - 1) / 2


class Costs:
    def __init__(self, network: Network, prices: Prices | None) -> None:
        self._network = network
        starts_s = network.edges_s[:-1]
        zeros = np.zeros(len(starts_s))
        self.import_per_kwh = prices.import_per_kwh.at(starts_s) if prices else zeros
        # Surplus solar is always used before the grid, so it cannot count as dearer.
        self._surplus_per_kwh = np.minimum(
            self.import_per_kwh, prices.export_per_kwh.at(starts_s) if prices else 0
        )
        self._building_kwh = prices.building_kw.at(starts_s) * network.hours if prices else zeros
        self.surplus_kwh = np.maximum(0, -self._building_kwh)
        self._peak = prices.peak if prices else None

    def order(self, ceiling_kwh: Floats) -> tuple[Ints, Floats]:
        """Slots and the levels to fill them to, the cheapest first, and at equal cost the earliest."""
        sunny = np.flatnonzero(self.surplus_kwh)
        slots = np.concatenate((sunny, np.arange(len(ceiling_kwh))))
        levels_kwh = np.concatenate((np.minimum(self.surplus_kwh, ceiling_kwh)[sunny], ceiling_kwh))
        order = np.lexsort((slots, np.concatenate((self._surplus_per_kwh[sunny], self.import_per_kwh))))
        return slots[order], levels_kwh[order]

    def marginal_per_kwh(self, load_kwh: Floats) -> Floats:
        """By slot: the price of the last kWh of this load."""
        is_solar = (self.surplus_kwh > 0) & (load_kwh <= self.surplus_kwh + 1e-9)
        return np.where(is_solar, self._surplus_per_kwh, self.import_per_kwh)

    def ceiling_kwh(self, most_kwh: Floats, wanted_kwh: Floats) -> Floats:
        """By slot: the room, or less where a higher peak would cost more than it saves."""
        if (peak := self._peak) is None:
            return self._network.room_kwh
        lowest_kw = self.lowest_peak_kw(peak, most_kwh, wanted_kwh)
        hours = self._peak_hours(peak)[0]
        if (self.import_per_kwh.max() - self._surplus_per_kwh) @ hours <= peak.per_kw:
            return self._under(peak, lowest_kw)  # Not even the widest price spread pays for a higher peak.
        useful_kwh = np.minimum(
            self._network.room_kwh, np.bincount(self._network.graph.slot, most_kwh, len(hours))
        )
        highest_kw = float(((useful_kwh + self._building_kwh) / self._network.hours).max())
        return self._under(peak, self._best_peak_kw(peak, lowest_kw, highest_kw, most_kwh, wanted_kwh))

    def lowest_peak_kw(self, peak: PeakCharge, most_kwh: Floats, wanted_kwh: Floats) -> float:
        """The lowest that serves all that the room can, and no lower than what is free."""
        network, hours = self._network, self._peak_hours(peak)[0]
        peak_kw = max(peak.free_kw, float((self._building_kwh / network.hours).max()))
        self._begin(most_kwh, wanted_kwh)
        for _ in range(MOST_RAISES):
            ceiling_kwh = self._under(peak, peak_kw)
            network.fill_at_once(ceiling_kwh)
            if network.is_served:
                break
            crowded = bottleneck(network.graph, network.flow)[1]
            if not (open_h := hours[crowded & (ceiling_kwh < network.room_kwh)].sum()):
                break
            peak_kw += self._relievable_kwh() / open_h
        return peak_kw

    def _relievable_kwh(self) -> float:
        """Of what is unserved under the ceiling, the part that the whole room would serve."""
        network, flow = self._network, self._network.flow
        network.flow = flow._replace(
            kwh=flow.kwh.copy(), wanted_kwh=flow.wanted_kwh.copy(), load_kwh=flow.load_kwh.copy()
        )
        network.fill_at_once(network.room_kwh)
        gain_kwh = float(flow.wanted_kwh.sum() - network.flow.wanted_kwh.sum())
        network.flow = flow
        return gain_kwh

    def _best_peak_kw(
        self, peak: PeakCharge, low_kw: float, high_kw: float, most_kwh: Floats, wanted_kwh: Floats
    ) -> float:
        """The bill is convex in the peak, so a golden-section search finds its least."""

        def bill(peak_kw: float) -> float:
            self._begin(most_kwh, wanted_kwh)
            self._network.fill_in_turn(*self.order(self._under(peak, peak_kw)))
            load_kwh = self._network.flow.load_kwh
            solar_kwh = np.minimum(load_kwh, self.surplus_kwh)
            energy_cost = solar_kwh @ self._surplus_per_kwh + (load_kwh - solar_kwh) @ self.import_per_kwh
            return float(energy_cost) + peak.per_kw * peak_kw

        precision_kw = PEAK_PRECISION * max(1.0, high_kw)
        if high_kw <= low_kw or bill(low_kw + precision_kw) >= bill(low_kw):
            return low_kw
        best_kw = low_kw + GOLDEN_SHARE * (high_kw - low_kw)
        least = bill(best_kw)
        while high_kw - low_kw > precision_kw:
            trial_kw = low_kw + high_kw - best_kw
            if (trial := bill(trial_kw)) < least:
                best_kw, trial_kw, least = trial_kw, best_kw, trial
            low_kw, high_kw = (trial_kw, high_kw) if trial_kw < best_kw else (low_kw, trial_kw)
        return best_kw

    def _begin(self, most_kwh: Floats, wanted_kwh: Floats) -> None:
        flow = self._network.flow = self._network.empty_flow()
        flow.most_kwh[:] = most_kwh
        flow.wanted_kwh[:] = wanted_kwh

    def _peak_hours(self, peak: PeakCharge) -> tuple[Floats, Floats]:
        """By slot: the kWh that each kW of peak allows, and the kWh that the meter has used up of that.

        What remains of the present metering period makes up for how the period began.
        """
        edges_s, hours = self._network.edges_s, self._network.hours
        rest_s = peak.period_s - edges_s[0] % peak.period_s
        share_of_rest = (edges_s[:-1] < edges_s[0] + rest_s) * hours * HOUR_S / rest_s
        allowed_h = np.where(share_of_rest > 0, share_of_rest * peak.period_s / HOUR_S, hours)
        return allowed_h, share_of_rest * peak.imported_kwh

    def _under(self, peak: PeakCharge, peak_kw: float) -> Floats:
        hours, used_kwh = self._peak_hours(peak)
        return np.asarray(np.clip(peak_kw * hours - used_kwh - self._building_kwh, 0, self._network.room_kwh))
