"""Reshapes the state of version 1, in which each kind of company had a state of its own."""

from typing import Any

import numpy as np

from fleetvpp.agents.site.fleet.windows import windows_of
from fleetvpp.optimizers.forecasting.arrivals import add_arrivals
from fleetvpp.protocol.messages.devices import Stretch, energy_of
from fleetvpp.protocol.messages.planning import Charge
from fleetvpp.protocol.quarters import QUARTER_H, QUARTER_S
from fleetvpp.protocol.scenario.markets import DischargeConfig

Stored = dict[str, Any]


def from_version_1(stored: Stored, discharge: DischargeConfig | None) -> Stored:
    """The parts' states ignore the keys that are not theirs, so each is given all that may hold its own."""
    site = stored.get("plugs", stored)  # A real depot kept its chargers' state apart.
    memory = site.get("memory", {}) | {"arrivals": {}, "vehicle_kw": site.get("vehicle_kw", {})}
    # Only the load of charging on arrival was kept, so those past cars count as unable to wait.
    loads = [
        (int(quarter) * QUARTER_S, kwh) for quarter, kwh in memory.get("on_arrival_kwh", {}).items() if kwh
    ]
    rows = [(start_s, start_s + QUARTER_S, kwh, kwh / QUARTER_H) for start_s, kwh in loads]
    add_arrivals(memory["arrivals"], np.array(rows).reshape(-1, 4))
    return {
        "wake_at": stored.get("wake_at"),
        "stays": _stays(site, discharge),
        "bookings": site.get("bookings", []),
        "memory": memory,
        "history_until": site.get("history_until"),
        "room": {"limits": stored.get("limits", []), "headroom_kw": site.get("headroom_kw")},
        "market": memory | {"dispatch": site.get("dispatch")},
        "depot": _depot(stored) if "log" in stored else {},
        "regulation": stored if "stints" in stored else {},
        "rentals": stored | {"cars": _cars(stored), "must_replan": True} if "cars" in stored else {},
    }


def _stays(site: Stored, discharge: DischargeConfig | None) -> Stored:
    lenders, stays = site.get("lenders", {}), {}
    for key, lender in lenders.items():  # One that is full was kept only as a lender.
        kwh = lender["session"]["energy_kwh"] + lender["refills_kwh"]
        stays[key] = lender["lent"] or {
            "session": lender["session"] | {"energy_kwh": kwh},
            "metered_kwh": kwh,
        }
    stays |= site.get("sated", {}) | site.get("sessions", {})
    for key, stay in stays.items():
        session, real = stay["session"], site.get("stays", {}).get(key)
        stay |= {"rated_kw": session["max_power_kw"], "left_at": site.get("departed", {}).get(key)}
        stay |= {"is_offered": key in site.get("sessions", {}), "is_urgent": key in site.get("urgent", [])}
        if real:
            stay |= real | {"usual_need": real["learned"], "yields": real["mode"] == "yielding"}
            stay["vehicle_id"] = real["vehicle_id"] or real["planned_vehicle_id"]
        elif stay.get("is_guess"):
            stay |= {"usual_need": session | {"source": "learned"}, "is_sated": not stay["is_offered"]}
        if lender := lenders.get(key):
            _take_lender(stay, lender, discharge)
    return stays


def _take_lender(stay: Stored, lender: Stored, terms: DischargeConfig | None) -> None:
    """A refill was added to the need when its discharge was ordered. Now a reading takes it off the meter."""
    refills_kwh, round_trip = lender["refills_kwh"], terms.round_trip if terms else 1.0
    unread_kwh = -energy_of(map(Stretch.model_validate, lender["discharge"])) / round_trip
    stay["session"]["energy_kwh"] = max(0.0, stay["session"]["energy_kwh"] - refills_kwh)
    stay["metered_kwh"] += unread_kwh - refills_kwh
    stay["profile"] = stay.get("profile", []) + lender["discharge"]
    stay["discharge"] = next(iter(lender["discharge"]), None)
    stay["untold_kwh"] = lender["untold_kwh"] - refills_kwh
    stay["round_trip"] = round_trip
    stay["depth_kwh"] = terms.depth_kwh if terms and not lender["is_excused"] else 0.0


def _depot(stored: Stored) -> Stored:
    log = stored["log"]
    for vehicle_id, battery in stored.get("batteries", {}).items():  # A parked one's level was kept apart.
        level_kwh = max(0.0, battery["metered_kwh"])
        log["returns"][vehicle_id] = {
            "vehicle_id": vehicle_id,
            "time": battery["since"],
            "battery_kwh": level_kwh,
        }
    windows = windows_of(map(Charge.model_validate, log["charges"]))
    plan_at = stored.get("plan_at") or stored.get("replan_at") or stored["wake_at"]
    return stored | {"plan_at": plan_at, "windows": [window.model_dump(mode="json") for window in windows]}


def _cars(stored: Stored) -> Stored:
    return {key: car | {"plan": car["ordered"]} for key, car in stored["cars"].items()}
