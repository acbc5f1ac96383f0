"""Questions asked of a plant or its solvers: replays, simulations and plans."""
