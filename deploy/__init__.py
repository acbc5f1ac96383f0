"""Runs a plant. `launch` starts one on this machine; the folders hold the rest."""
