"""Brings prices and solar forecasts from outside onto the bus.

The role decides when to ask and what to tell its sites, and its host does the reading.
"""
