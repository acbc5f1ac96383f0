"""What a depot knows of its vehicles: their log, their windows at the plugs, long routes and parking."""
