"""From users' files to a scenario, a depot, a community or a bidding problem."""
