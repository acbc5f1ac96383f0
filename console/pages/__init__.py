"""The console's pages, rendered from its views."""
