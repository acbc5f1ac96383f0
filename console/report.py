"""`report.html`: a run's results in one file."""

import tempfile
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta, tzinfo
from pathlib import Path

import numpy as np

from fleetvpp.agents.recorder.opening import open_ledger
from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.console.drawing.accounts import markets_card, regulation_card
from fleetvpp.console.drawing.axes import time_axis
from fleetvpp.console.drawing.bills import bill_cards
from fleetvpp.console.drawing.charts import Series, chart, timeline
from fleetvpp.console.drawing.community import statements_card
from fleetvpp.console.drawing.depot import KINDS, depot_rows
from fleetvpp.console.drawing.document import write_document
from fleetvpp.console.drawing.markup import Content, Html, card, figures, number, table, tag
from fleetvpp.console.pages.grid import load_chart
from fleetvpp.console.pages.parts import day_axis
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.run_files import RunFiles, Summary
from fleetvpp.console.views.depots import depot_day
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.views.power import grid_day
from fleetvpp.console.wording import counted, dated, sentence
from fleetvpp.protocol.quarters import QUARTER_H
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import SIMULATOR
from fleetvpp.tables.errors import InputError

REPORT_FILE = "report.html"
MOST_LISTED, MOST_VEHICLES = 20, 60


def write_report(run: Path, on_entry: Callable[[], None] = lambda: None) -> Path:
    has_results = (run / "summary.json").exists()
    if not has_results and not (run / RECORDING_FILE).exists():
        cause = (
            f"it has neither summary.json nor {RECORDING_FILE}" if run.is_dir() else "there is no such folder"
        )
        raise InputError(f"{run}: {cause}; give the folder of a run")
    plant = None
    with tempfile.TemporaryDirectory() as scratch:
        if (run / RECORDING_FILE).exists():
            recording = Recording(run / RECORDING_FILE)
            plant, ledger = Plant(recording.setup), open_ledger(recording.setup, recording.path)
            for entry in recording.entries():
                plant.take(entry)
                on_entry()
                if not has_results:  # It is still running, or was killed.
                    ledger.take(entry)
            if not has_results:
                write_results(Path(scratch), ledger)
        files = RunFiles(run if has_results else Path(scratch))
    summary = files.summary
    zone = plant.scenario.zone if plant else summary.start.tzinfo
    span = f"{_time(summary.start, zone)} to {_time(summary.end, zone)}, in {zone}."
    write_document(
        run / REPORT_FILE,
        f"Report on {summary.scenario}",
        span if summary.complete else f"{span} The run had not reached an end.",
        _headline(files) if files.quarters else tag("p.verdict.wary", "No whole quarter-hour was metered."),
        bill_cards(summary.bills),
        _market(files, zone) if summary.account.energy_kwh or summary.on_arrival_account.energy_kwh else None,
        markets_card(summary.markets),
        regulation_card(summary.regulation),
        _drivers(files, zone),
        _restrictions(summary, zone),
        _last_day(plant, summary) if plant and files.quarters else None,
        card(
            "Assumptions",
            tag("ul", (tag("li", x) for x in _assumptions(summary, plant.scenario if plant else None))),
        ),
    )
    return run / REPORT_FILE


def _time(moment: datetime, zone: tzinfo | None) -> str:
    local = moment.astimezone(zone)
    return f"{dated(local)}, {local:%H:%M}"


def _delivered_percent(files: RunFiles) -> float | None:
    called = np.abs(files.activation_kw).sum()
    return float(100 * np.abs(files.delivered_kw).sum() / called) if called else None


def _headline(files: RunFiles) -> Html:
    summary, items = files.summary, []
    for company, bill in summary.bills.items():
        plain = bill.balancer and f"{bill.money(bill.balancer.total)} with a plain load balancer"
        items.append((f"Bill of {company}", bill.money(bill.run.total), plain or "on its tariff"))
    if (saving := summary.cost_saving_percent) is not None:
        value = f"{number(abs(saving), 1, '%')} {'less' if saving >= 0 else 'more'}"
        items.append(("Cost", value, "than charging on arrival"))
    if summary.imbalance_percent is not None:
        on_arrival = summary.on_arrival_account
        percent = 100 * on_arrival.imbalance_kwh / on_arrival.energy_kwh if on_arrival.energy_kwh else None
        before = f"{number(percent, 1, '%')} when charging on arrival"
        items.append(("Imbalance", number(summary.imbalance_percent, 1, "%"), before))
        called = (
            f"of {number(summary.activated_kwh, 0, 'kWh')} called"
            if summary.activated_kwh
            else "none was called"
        )
        items.append(("Reserve delivered", number(_delivered_percent(files), 1, "%"), called))
    items.append(
        (
            "Drivers left short",
            f"{summary.sessions.left_short:,}",
            f"of {counted(summary.sessions.arrived, 'session')}",
        )
    )
    if depots := summary.depots.values():
        driven = f"{sum(d.driven for d in depots):,} of {sum(d.routes for d in depots):,}"
        items.append(("Routes driven", driven, f"at {counted(len(depots), 'depot')}"))
    return figures(*items)


def _market(files: RunFiles, zone: tzinfo | None) -> Iterator[Html]:
    summary = files.summary
    ours, theirs, deferred = summary.account, summary.on_arrival_account, summary.deferred
    wear = summary.discharged.get("wear_cost", 0.0)
    costs = [
        ("Energy", ours.energy_cost, theirs.energy_cost),
        ("Imbalance fees", ours.imbalance_cost, theirs.imbalance_cost),
        ("Revenue from reserve", -ours.reserve_revenue, -theirs.reserve_revenue),
        (f"Energy put off past the end, {number(deferred.energy_kwh, 0, 'kWh')}", deferred.cost, 0.0),
    ]
    extras = {"Lost rentals": summary.lost_rentals, "Wear from discharging": wear}
    costs += [(label, cost, 0.0) for label, cost in extras.items() if cost]
    rows: list[list[Content]] = [[label, number(a, 2), number(b, 2)] for label, a, b in costs]
    totals = number(sum(a for _, a, _ in costs), 2), number(sum(b for *_, b in costs), 2)
    rows.append([tag("b", text) for text in ("In all", *totals)])
    yield card(
        "Cost against charging on arrival",
        table(("Item", "#As run", "#On arrival"), rows),
        note="Of the sessions that the aggregator timed, in the prices' currency.",
    )
    axis = time_axis(summary.start, summary.end, zone)
    power = [
        Series("Metered", files.metered_kw.tolist(), "amber", "area"),
        Series("Charging on arrival", files.on_arrival_kw.tolist(), "violet", "dashed"),
        Series("Requested, with reserve", (files.baseline_kw + files.activation_kw).tolist(), "ink"),
    ]
    yield card(
        "Imbalance",
        chart("Requested and metered power", "kW", axis, power, height=220),
        note=f"The meters missed the request by {number(ours.imbalance_kwh, 0, 'kWh')} of"
        f" {number(ours.energy_kwh, 0, 'kWh')}."
        f" Charging on arrival misses its own baseline by {number(theirs.imbalance_kwh, 0, 'kWh')}.",
    )
    if summary.activated_kwh:
        reserve = [
            Series("Delivered", files.delivered_kw.tolist(), "teal", "area"),
            Series("Called; below zero is to draw less", files.activation_kw.tolist(), "ink"),
        ]
        delivered = number(float(np.abs(files.delivered_kw).sum()) * QUARTER_H, 0, "kWh")
        yield card(
            "Reserve delivered",
            chart("Reserve called and delivered", "kW", axis, reserve, height=160),
            note=f"{delivered} of {number(summary.activated_kwh, 0, 'kWh')}. In each"
            " quarter-hour, the load's move"
            " from the baseline counts if it goes the way of the call, and only as far as the call.",
        )


def _drivers(files: RunFiles, zone: tzinfo | None) -> Html:
    summary = files.summary
    sessions, public, content = summary.sessions, summary.public_charging, list[Content]()
    if sessions.arrived or sessions.left_short:
        short = f"{sessions.left_short:,} left with {number(sessions.short_kwh, 1, 'kWh')} less in all"
        content.append(
            tag(
                "p",
                f"{counted(sessions.arrived, 'session')} wanted {number(sessions.wanted_kwh, 0, 'kWh')}."
                f" {short if sessions.left_short else 'Nobody left with less'} than charging"
                " on arrival gives,"
                f" and {sessions.still_plugged:,} were still plugged in at the end.",
            )
        )
    if worst := sorted(files.shortfalls, key=lambda row: -row[3])[:MOST_LISTED]:
        rows = [(name, _time(left, zone), number(kwh), number(lack)) for name, left, kwh, lack in worst]
        content.append(table(("Session", "Left", "#Wanted, kWh", "#Short, kWh"), rows))
        content.append(tag("p.note", "The largest first. shortfalls.csv has them all."))
    if summary.depots:
        counts = [
            (
                name,
                *(f"{n:,}" for n in (d.routes, d.driven, d.under_way, len(d.unserved), len(d.stranded))),
                number(d.energy_kwh, 0),
            )
            for name, d in summary.depots.items()
        ]
        headings = ("Depot", "#Routes", "#Driven", "#Under way", "#Unserved", "#Ran flat", "#Charged, kWh")
        content.append(table(headings, counts))
    if public.slots or public.refused:
        granted = f"{counted(public.slots, 'slot')} granted and {len(public.refused):,} refused"
        content.append(
            tag("p", f"At public plugs: {granted}, with {number(public.energy_kwh, 0, 'kWh')} charged.")
        )
    missed = [
        (f"{name}/{route}", why) for name, d in summary.depots.items() for route, why in d.unserved.items()
    ]
    if missed := [*missed, *public.refused.items()]:
        content.append(
            table(("Not served", "Why"), [(name, sentence(why)) for name, why in missed[:MOST_LISTED]])
        )
        content.append(tag("p.note", "summary.json has them all.") if len(missed) > MOST_LISTED else None)
    return card("Service to drivers", content or tag("p.empty", "No vehicle came."))


def _restrictions(summary: Summary, zone: tzinfo | None) -> Html | None:
    rows = [
        (
            _time(cap.start, zone),
            _time(cap.end, zone),
            number(cap.limit_kw),
            number(cap.peak_kw),
            tag("span.pill.good", "kept")
            if cap.peak_kw <= cap.limit_kw + 1e-3
            else tag("span.pill.bad", "exceeded"),
        )
        for cap in summary.restrictions
    ]
    return (
        card("Restrictions", table(("From", "To", "#Limit, kW", "#Metered peak, kW", "Outcome"), rows))
        if rows
        else None
    )


def _last_day(plant: Plant, summary: Summary) -> Iterator[Html]:
    moment = Moment(plant, summary.end, "finished")
    day = moment.local(summary.end - timedelta(seconds=1)).date()
    named = dated(day)
    yield card(f"Load by site on {named}", load_chart(moment, grid_day(moment, day), has_now=False))
    for name in plant.depots:
        depot = depot_day(moment, name, day)
        rows = depot_rows(
            depot.vehicles[:MOST_VEHICLES], depot.trips, depot.charges, depot.out_of_service, moment.zone
        )
        note = f"As last planned for {named}."
        if len(rows) < len(depot.vehicles):
            note += f" The first {len(rows)} of {len(depot.vehicles):,} vehicles."
        drawing = timeline(f"The vehicles of {name}", day_axis(moment, day), rows, KINDS)
        yield card(f"Routes and charging at {name}", drawing, note=note)
    for settled, settlement in sorted(plant.statements.items()):
        yield statements_card(f"Community statements for {dated(settled)}", settlement.statements)


def _assumptions(summary: Summary, scenario: Scenario | None) -> Iterator[str]:
    yield from summary.assumptions
    if scenario is None or scenario.has_market:
        yield (
            "Charging on arrival serves the same sessions at full power from plug-in, heeds no limit, offers"
            " no reserve, and has the load of two days before as its baseline."
        )
        yield "Energy put off past the end, or withheld, counts at the mean price, so it is no saving."
    if scenario and not scenario.simulator.cars.are_ideal:
        yield "Simulated cars fall short of their orders, as [simulator.cars] says, and stop when full."
    elif any(agent.get("role") == "simulator" for agent in summary.agents):
        yield "Simulated chargers obey at once and exactly, at constant power, and stop when a car is full."
    if scenario is None:
        return
    market, aggregator = scenario.market, scenario.aggregator
    if scenario.has_market:
        yield (
            f"Imbalance costs {market.imbalance_fee_per_mwh:g} per MWh, and called reserve earns"
            f" {market.reserve_price_per_mwh:g} per MWh. The solver was {aggregator.solver},"
            f" with control by {aggregator.control}."
        )
    if scenario.market_party == SIMULATOR:
        world = scenario.simulator
        awards = (
            "clears bids on price-quota curves" if world.curves else "awards any bid at or above its price"
        )
        calls = "come from a file" if world.activations else "are drawn at random"
        yield f"The market was simulated. It {awards}, and its calls for reserve {calls}."
    for name in scenario.market_companies:
        if scenario.sbvpp[name].departures == "learned":
            yield f"At {name}, each departure and need was guessed from history."
        elif name in scenario.simulator.fleets:
            yield f"At {name}, each departure and need was known at plug-in."
