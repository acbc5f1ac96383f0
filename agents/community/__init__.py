"""An energy community: its operator, and the rental fleets among its members."""
