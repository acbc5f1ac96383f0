"""Lines for the operator about what was refused, dropped or given up. Each is said once an hour."""

from datetime import datetime, timedelta

from fleetvpp.protocol.base import Model

REPEAT_AFTER = timedelta(hours=1)
MOST_LINES = 30  # for each device in that time
TOO_MANY = "it gives cause for more notices than are kept this hour; a trace shows its frames"


class Notices(Model):
    said_at: dict[str, dict[str, datetime]] = {}  # by device, then by line

    def line_for(self, device: str, says: str, now: datetime) -> str | None:
        """What to tell the operator, if anything. It is counted as said."""
        said = {
            line: time for line, time in self.said_at.get(device, {}).items() if now < time + REPEAT_AFTER
        }
        self.said_at[device] = said
        if says not in said and len(said) >= MOST_LINES:
            says = TOO_MANY
        if says in said:
            return None
        said[says] = now
        return says
