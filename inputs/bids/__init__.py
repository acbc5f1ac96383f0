"""Bidding problems: read from a file, or made from a market's past."""
