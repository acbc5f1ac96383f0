"""How much power each car at a site gets, and when. `scheduler.schedule` has the last word on that.

Where no limit can bind and no price counts, `alone` has the answer. Otherwise `sharing` solves a
transportation problem: cars supply the energy that they need, and slots of time take it up to their room.
`network` poses it and `flow` solves it. `costs` says which slots come first, `shortfall` who lacks what,
and `profiles` turns the answer into powers that a charger can follow.
"""
