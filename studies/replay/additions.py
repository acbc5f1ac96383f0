"""What this release writes and an earlier one did not, so that a replay does not count it as a difference."""

from typing import Any

from pydantic import BaseModel

from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.scenario.names import RECORDER


def is_note(message: Message[Any]) -> bool:
    """Whether it is only for the recording, so that no agent acts on it."""
    return message.header.destination == RECORDER


class Additions:
    """A field is new while the recording has not yet held it. A note may also gain keys and entries."""

    def __init__(self) -> None:
        self.names: set[str] = set()  # Of what was left out, for the user.
        self._recorded_fields: set[str] = set()

    def leave_out(self, recorded: Message[Any], replayed: Message[Any]) -> Message[Any]:
        """Returns the replayed message, with the recorded one's values wherever it adds something."""
        note = f"{recorded.header.noun} notes" if is_note(recorded) else None
        return replayed.model_copy(update={"payload": self._trim(recorded.payload, replayed.payload, note)})

    def _trim(self, before: Any, after: Any, note: str | None) -> Any:
        if type(before) is not type(after):
            return after
        if isinstance(before, BaseModel):
            return self._trim_model(before, after, note)
        if isinstance(before, dict):
            if note and after.keys() - before.keys():
                self.names.add(note)
            kept = [key for key in after if key in before or not note]
            return {key: self._trim(before.get(key), after[key], note) for key in kept}
        if isinstance(before, list) and len(before) == len(after):
            return [self._trim(*pair, note) for pair in zip(before, after, strict=True)]
        if isinstance(before, list) and note:
            entries = iter(after)
            if all(any(self._trim(old, new, note) == old for new in entries) for old in before):
                self.names.add(note)
                return before
        return after

    def _trim_model(self, before: BaseModel, after: BaseModel, note: str | None) -> BaseModel:
        values = {}
        for field, old in before:
            name = f"{type(before).__name__}.{field}"
            new = getattr(after, field)
            if field in before.model_fields_set:
                self._recorded_fields.add(name)
            if name in self._recorded_fields:
                values[field] = self._trim(old, new, note)
            elif new != old:
                self.names.add(name)
                values[field] = old
        return after.model_copy(update=values)
