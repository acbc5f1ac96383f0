"""OCPP on the wire: frames, and how each version words calls, profiles and samples."""
