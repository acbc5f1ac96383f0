"""Day-ahead bids of a fleet that moves the price, after Abbasi et al. 2020 (IET Smart Grid)."""

from fleetvpp.optimizers.bidding.answer import Answer, Bid, Recourse, clear, purchase_cost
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
