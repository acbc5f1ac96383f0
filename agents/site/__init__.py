"""The SBVPP: one company's site. Every company is the one role in `role`.

What differs between companies is where their needs, their room and their wishes come from:

    depot, regulation, rentals, bookings, habits   ->  needs   \\
    connection, restrictions, feeder, building     ->  room     >  orders: one schedule  ->  the chargers
    the aggregator, the tariff, or a plan          ->  wishes  /

Each source is an optional part, in `parts`, with its own state, and none commands a charger. They meet in the
`stay`, the only record of one vehicle at one charger.
"""
