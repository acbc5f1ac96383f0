"""Real chargers: the gateway that guards their sites, and the protocols that reach them."""
