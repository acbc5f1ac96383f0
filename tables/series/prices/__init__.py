"""The parts of the reader of prices."""
