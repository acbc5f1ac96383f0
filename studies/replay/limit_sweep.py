"""What other connections would have meant for a replayed site, by the two yardsticks of its bill."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fleetvpp.agents.recorder.bills import SiteBill
from fleetvpp.agents.recorder.opening import read_ledger
from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.deploy.local.run_folder import read_summary, write_whole
from fleetvpp.optimizers.bills.balancer import balance
from fleetvpp.optimizers.bills.connection import smallest_for_balancer_kw, smallest_with_hindsight_kw
from fleetvpp.optimizers.bills.hindsight import Hindsight, is_too_large
from fleetvpp.optimizers.bills.problem import UnsolvedError
from fleetvpp.tables.errors import InputError

SWEPT_LIMITS = 5


def sweep_limit(run: Path, company: str) -> dict[str, Any]:
    """Adds the sweep to the company's bill in the run's summary.json, and returns that bill."""
    ledger = read_ledger(Recording(run / RECORDING_FILE))
    tariff = ledger.scenario.sbvpp[company].tariff
    assert tariff
    bill = SiteBill(ledger, company, tariff, ledger.shortfalls_kwh())
    if is_too_large(bill.site):
        raise InputError("--sweep-limit: there are too many stays; choose fewer --days")
    summary = read_summary(run)
    try:
        summary["bills"][company]["sweep"] = _sweep(bill)
    except UnsolvedError as error:
        raise InputError(f"--sweep-limit: {error}; choose fewer --days") from None
    write_whole(run / "summary.json", json.dumps(summary, indent=2) + "\n")
    return dict(summary["bills"][company])


def _sweep(bill: SiteBill) -> dict[str, Any]:
    smallest_kw = {
        "hindsight": smallest_with_hindsight_kw(bill.site),
        "balancer": smallest_for_balancer_kw(bill.site),
    }
    between_kw = np.linspace(smallest_kw["hindsight"], smallest_kw["balancer"], SWEPT_LIMITS).round()
    rows = []
    for limit_kw in sorted(set(between_kw.tolist())):
        site = replace(bill.site, limit_kw=limit_kw)
        hindsight = bill.priced(Hindsight().charge(site))
        rows.append({"limit_kw": limit_kw, "balancer": bill.priced(balance(site)), "hindsight": hindsight})
    return {"smallest_kw": smallest_kw, "limits": rows}
