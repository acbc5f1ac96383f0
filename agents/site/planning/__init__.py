"""Plans a depot, for the SBVPP and the `plan` command alike."""
