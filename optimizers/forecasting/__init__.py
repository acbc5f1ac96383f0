"""What past sessions say about coming ones, and what may be bid for them."""
