"""The parts of the reader of session logs."""
