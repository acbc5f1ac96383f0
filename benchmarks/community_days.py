"""Generates community days in the shape of Example 3 of Zanvettor et al. 2022 (Energies).

Sizes, ratings, costs and the requests' distributions are the paper's. Its load, solar and price profiles are
only figures, and its table of who owns what is partly lost, so those are assumed here.
"""

from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.community.day_problem import participant_of
from fleetvpp.optimizers.community.assignment import assign_by_heuristic
from fleetvpp.protocol.community import Community, DaySteps, Member

STORE = {"battery_kwh": 40, "max_charge_kw": 10, "efficiency": 0.9}
VEHICLE = {"battery_kwh": 50, "max_charge_kw": 22, "efficiency": 0.9}


def generated_day(
    seed: int, step_minutes: int = 10, groups: int = 1, vehicles: int = 10, members: int = 5
) -> Community:
    """`groups` of the members are fleets of `vehicles` each; the rest take the other four kinds in turn."""
    rng, steps = np.random.default_rng(seed), DaySteps(step_minutes, None, ZoneInfo("UTC"))
    hour = (np.arange(steps.count) + 0.5) * step_minutes / 60

    def bump(middle_h: float, width_h: float) -> np.ndarray:
        return np.exp(-(((hour - middle_h) / width_h) ** 2))

    def load(kw: float, sheddable: bool) -> dict:
        shape = 0.5 + 0.6 * bump(rng.uniform(8, 11), 2.5) + bump(rng.uniform(18, 20), 2.5)
        profile = {"kw": (kw * shape * rng.uniform(0.9, 1.1, steps.count)).round(3).tolist()}
        return profile | ({"sheddable_share": 0.25, "shed_cost_per_kwh": 0.09} if sheddable else {})

    sun = np.maximum(0, np.cos((hour - 12.5) / 13 * np.pi)) ** 1.5 * rng.uniform(0.3, 1)

    def solar(kw: float) -> dict:
        return {"kw": (kw * sun * rng.uniform(0.9, 1, steps.count)).round(3).tolist()}

    def engine(kw: float) -> dict:
        return {"max_kw": kw, "cost_per_kwh": 0.07}

    kinds = (
        lambda: {"loads": [load(8, True)], "generators": [engine(5), solar(10)]},
        lambda: {"loads": [load(6, False)], "generators": [engine(7.5)]},
        lambda: {"loads": [load(8, True)], "generators": [engine(8), solar(15)], "storage": [STORE]},
        lambda: {"loads": [load(10, False)], "generators": [solar(10)]},
    )
    price = (0.085 + 0.035 * bump(9, 2) + 0.05 * bump(19.5, 2) - 0.015 * bump(4, 2.5)) * rng.uniform(0.8, 1.3)
    hourly = (price[:: 60 // step_minutes] * rng.uniform(0.95, 1.05, 24)).repeat(60 // step_minutes).round(5)
    prices = {
        "import_per_kwh": hourly.tolist(),
        "export_per_kwh": (hourly / 4).tolist(),
        "peak_per_kw": 0.5,
        "reserve_per_kw": 0.3,
        "community_fee_per_kwh": 0.01,
    }
    everyone = [{"name": f"member-{n + 1}"} | kinds[n % 4]() for n in range(members - groups)]
    everyone += [_fleet(f"rentals-{n + 1}", vehicles, steps, rng) for n in range(groups)]
    return Community(step_minutes=step_minutes, prices=prices, members=everyone)


def _fleet(name: str, vehicles: int, steps: DaySteps, rng: np.random.Generator) -> Member:
    """Draws three requests a vehicle, and keeps those that the heuristic can serve, as the paper does."""
    hour_steps, requests = steps.count // 24, []
    for number in range(1, 3 * vehicles + 1):
        leaves = int(rng.integers(18 * hour_steps))
        times = steps.clock(leaves), steps.clock(leaves + int(rng.integers(hour_steps, 4 * hour_steps + 1)))
        kwh = round(rng.uniform(10, 40), 1)
        requests.append(
            {"id": f"{name}-r{number}", "leaves": times[0], "returns": times[1], "energy_kwh": kwh}
        )
    fleet = [{"id": f"{name}-ev{number}"} | VEHICLE for number in range(1, vehicles + 1)]
    member = Member(name=name, vehicles=fleet, requests=requests)
    served = assign_by_heuristic(participant_of(member, steps).fleet, np.array(steps.hours))
    return member.model_copy(update={"requests": [member.requests[number] for number in sorted(served)]})
