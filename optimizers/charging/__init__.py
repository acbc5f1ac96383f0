"""How much power each car at a site gets, and when."""
