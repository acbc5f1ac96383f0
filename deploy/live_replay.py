"""The path under which `replay_live` was released."""

from fleetvpp.studies.replay.live import replay_live

__all__ = ["replay_live"]
