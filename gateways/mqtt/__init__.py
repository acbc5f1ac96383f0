"""Chargers and meters that speak MQTT."""
