"""Plays a recording or a log of sessions again."""
