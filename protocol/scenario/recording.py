"""The scenario's [recording] table: when a live run's recording begins a new segment."""

from pydantic import Field

from fleetvpp.protocol.base import Positive, Section


class RecordingConfig(Section):
    segment_mb: Positive = Field(default=64, description="Not counting the snapshots that it begins with.")
    segment_hours: float = Field(default=24, gt=0, le=100_000)
    keep_segments: int | None = Field(
        default=None, ge=1, description="Older closed segments are deleted. By default none is."
    )
