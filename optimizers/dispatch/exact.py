"""The window problem as a mixed-integer programme in HiGHS: the yardstick for the other solvers."""

import logging

import highspy
import numpy as np

from fleetvpp.optimizers.arrays import Ints
from fleetvpp.optimizers.dispatch.window import OVERLOAD_WEIGHT, SLOT_H, TINY, Window, starts_h
from fleetvpp.optimizers.highs import make_integer, new_solver

log = logging.getLogger(__name__)

# Closing the last few Wh of a subset sum can take hours, and no meter would show it.
GAP_KWH = 0.02
MOST_NODES = 100
# The paper's limit. It is a safety net: unlike the other two, it makes the answer depend on the machine.
MOST_SECONDS = 60.0


def solve(window: Window) -> tuple[Ints, float]:
    """Each job's slot, and a lower bound on the cost."""
    jobs, (rows, slots) = window.jobs, window.target_kwh.shape
    # One binary for each job and slot that it may take.
    counts = jobs["last_slot"] - jobs["first_slot"] + 1
    owner, first_binary = np.repeat(np.arange(len(jobs)), counts), np.cumsum(counts) - counts
    option = jobs[owner]
    slot = option["first_slot"] + np.arange(len(owner)) - first_binary[owner]
    begin_h = starts_h(option, slot)
    end_h = np.minimum(begin_h + option["duration_h"], option["deadline_h"])
    edges_h = np.arange(slots + 1) * SLOT_H
    overlap_h = np.minimum(end_h[:, None], edges_h[1:]) - np.maximum(begin_h[:, None], edges_h[:-1])
    kwh = option["power_kw"][:, None] * np.maximum(overlap_h, 0)
    is_late = begin_h + option["duration_h"] > option["deadline_h"] + TINY
    late_cost = is_late * option["late_cost"] * (begin_h - option["arrival_h"]) / SLOT_H

    highs = new_solver(mip_abs_gap=GAP_KWH, mip_max_nodes=MOST_NODES, time_limit=MOST_SECONDS)
    binaries = np.arange(len(owner), dtype=np.int32)
    highs.addVars(len(owner), np.zeros(len(owner)), np.ones(len(owner)))
    highs.changeColsCost(len(owner), binaries, late_cost)
    make_integer(highs, np.arange(len(owner)))
    ones = np.ones(len(jobs))
    highs.addRows(len(jobs), ones, ones, len(owner), first_binary, binaries, np.ones(len(owner)))
    for row in range(rows):
        is_fleet = row == rows - 1
        for step, target_kwh in enumerate(window.target_kwh[row]):
            used = binaries[(kwh[:, step] > TINY) & (is_fleet | (option["site"] == row))]
            if not is_fleet and kwh[used, step].sum() <= target_kwh:
                continue
            highs.addRow(target_kwh if is_fleet else -np.inf, target_kwh, len(used), used, kwh[used, step])
            price = window.weight[step] * (1 if is_fleet else OVERLOAD_WEIGHT)
            for sign in (-1.0, 1.0) if is_fleet else (-1.0,):
                highs.addCol(price, 0, np.inf, 1, np.array([highs.getNumRow() - 1]), np.array([sign]))
    highs.run()

    if highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
        log.warning("exact: HiGHS was stopped after %g s, so this decision may not repeat", MOST_SECONDS)
    chosen = jobs["last_slot"].copy()
    if (solution := highs.getSolution()).value_valid:
        taken = np.array(solution.col_value[: len(owner)]) > 0.5
        chosen[owner[taken]] = slot[taken]
    return chosen, highs.getInfo().mip_dual_bound
