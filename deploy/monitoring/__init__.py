"""The health of a running plant, for people and for Prometheus."""
