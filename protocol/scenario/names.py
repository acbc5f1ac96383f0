"""The names that are the same in every plant."""

EVPP = "evpp"
AGGREGATOR = "aggregator"
SIMULATOR = "simulator"
RECORDER = "recorder"
CLOCK = "clock"
OPERATOR = "operator"  # A person or program: a dispatcher, telematics, the energy management system.
CONSOLE = "console"
MARKET = "market"
# These publish on the bus without a host of ours, so they need no sequence numbers.
OUTSIDERS = (OPERATOR, CONSOLE, MARKET)
# Who may tell an agent what people want. On simulated time it all passes through the simulator.
OPERATORS = (SIMULATOR, OPERATOR, CONSOLE)
