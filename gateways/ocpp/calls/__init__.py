"""The calls that a station makes, and the reports that they become."""
