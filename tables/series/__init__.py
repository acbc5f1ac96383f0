"""Values that each hold for a period: what prices, activations and profiles share."""
