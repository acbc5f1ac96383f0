"""From a file's bytes to a sheet: a header, and rows of text."""
