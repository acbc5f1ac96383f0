"""The aggregator: bids, dispatches and settles for the companies whose timing is the market's.

`role` is the agent. `trading` makes its plain bids from the `history`, and keeps its `position`.
As a price-maker it adds `later_markets`, which asks `price_making` what to trade.
For depots that park vehicles it adds the `regulation_broker`, which keeps the books of `regulation`.
"""
