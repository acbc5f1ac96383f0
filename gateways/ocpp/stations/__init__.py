"""What the gateway asks of a station, and what it remembers of the answers."""
