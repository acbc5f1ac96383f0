"""From text to values: names, numbers, units and times."""
