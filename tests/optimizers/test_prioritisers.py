import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from fleetvpp.optimizers import load_shedding
from fleetvpp.optimizers.prioritisers import load, prioritise
from fleetvpp.optimizers.prioritisers.genetic import controlled_rates
from fleetvpp.optimizers.prioritisers.search import OrderProblem, Settings

ALGORITHMS = ["ga", "gaec", "pso"]
REVERSAL = OrderProblem.of_shares(12, lambda order: 1 - np.abs(order - np.arange(12)[::-1]).sum() / 72)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_search_beats_sampling_and_its_seed_fixes_the_answer(name):
    result, again = prioritise(REVERSAL, load(name), 3), prioritise(REVERSAL, load(name), 3)
    assert sorted(result.order) == list(range(12))
    assert result.best_fitness == sorted(result.best_fitness) == again.best_fitness
    sampled = prioritise(REVERSAL, load(name), 3, Settings(population=result.evaluations, generations=0))
    assert (
        REVERSAL.fitness(REVERSAL.places(result.population[:1]))[0]
        == result.best_fitness[-1]
        > sampled.best_fitness[-1]
    )


def test_the_three_algorithms_search_differently():
    assert len({tuple(prioritise(REVERSAL, load(name), 3).best_fitness) for name in ALGORITHMS}) == 3


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize(
    ("settings", "good_enough", "generations"),
    [(Settings(generations=3), 1, 4), (Settings(stalled_generations=2), 1, 3), (Settings(), 0.5, 1)],
    ids=["generations", "stall", "fitness"],
)
def test_each_stop_criterion(name, settings, good_enough, generations):
    problem = replace(OrderProblem.of_shares(1, lambda _: 0.75), good_enough=good_enough)
    assert len(prioritise(problem, load(name), 1, settings).best_fitness) == generations


def test_local_search_goes_on_from_the_best_order():
    alone, helped = (
        prioritise(REVERSAL, load("ga"), 1, Settings(generations=1, local_search=n)) for n in (0, 40)
    )
    assert helped.best_fitness[:2] == alone.best_fitness and helped.best_fitness[-1] > alone.best_fitness[-1]


def test_gaec_crosses_over_while_fitness_climbs_and_mutates_when_it_is_flat():
    assert controlled_rates([0.1, 0.1001, 0.1002], Settings()) == pytest.approx((math.sqrt(0.5),) * 2)
    assert controlled_rates([0.1, 0.2, 0.2], Settings()) == (0, 1)


def test_pyswarms_leaves_no_log_file_and_keeps_our_handlers(tmp_path):
    code = (
        "import logging; from fleetvpp.optimizers.prioritisers import *;"
        "prioritise(OrderProblem.of_shares(2, lambda o: 0), load('pso'), 1); assert not logging.root.handlers"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert list(tmp_path.iterdir()) == []


def test_shedding_shifts_what_can_wait_and_shares_exactly_the_limit():
    problem = load_shedding.SheddingProblem(
        grid_point=np.array([0, 1]),
        energy_kwh=np.array([10.0, 10.0]),
        most_kwh=np.array([[10.0, 10.0], [10.0, 0.0]]),
        priority=np.array([3.0, 1.0]),
        capacity_kwh=np.full((2, 2), 20.0),
        limit_kwh=np.array([12.0, np.inf]),
    )
    assert load_shedding.decode(problem, np.array([0, 1]))[0] == pytest.approx(32 / 40)
    served, granted = load_shedding.decode(problem, np.array([1, 0]))
    assert served == 1
    assert load_shedding.share_out(problem, granted, 0).tolist() == [2, 10]
