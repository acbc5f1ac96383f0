"""The sources of a site's needs, room and wishes. Each is a `Part` with its own share of the state."""
