"""Day-ahead bids of a fleet that moves the price, after Abbasi et al. 2020 (IET Smart Grid).

`solving.solve` is the way in, and the modules are best read in this order.

What is asked, and answered:
    problem       the user's file
    clearing      what a purchase on a curve gets and costs
    model         the problem as arrays, and a plan: the bids with each scenario's later trades
    feasibility   which limit cannot be met
    answer        a plan as the user gets it
The default solver, whose steps `search` puts together:
    candidates    the bids worth trying in one period
    relaxation    1. a lower bound, first bids, and what energy is worth
    lattice       2. each scenario's best trades for given bids, roughly
    descent          and better bids from that, period by period
    polish        3. exact amounts
    branching     4. the few choices that could still be better
The paper's solvers: milp and genetic.
For all solvers: budget (when to stop), programme (HiGHS) and formulation (the rows that they share).
To make problems: quota_curves (from an auction's offers) and synthetic.
"""

from fleetvpp.optimizers.bidding.answer import Answer, Recourse
from fleetvpp.optimizers.bidding.clearing import Bid, clear, purchase_cost
from fleetvpp.optimizers.bidding.feasibility import Infeasible, NoBidsFound
from fleetvpp.optimizers.bidding.problem import Curve, Fleet, Problem, Risk, Scenario
from fleetvpp.optimizers.bidding.solving import solve

__all__ = [
    "Answer",
    "Bid",
    "Curve",
    "Fleet",
    "Infeasible",
    "NoBidsFound",
    "Problem",
    "Recourse",
    "Risk",
    "Scenario",
    "clear",
    "purchase_cost",
    "solve",
]
