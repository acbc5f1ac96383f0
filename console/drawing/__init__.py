"""HTML and SVG for the console, the report and the commands that draw their results."""
