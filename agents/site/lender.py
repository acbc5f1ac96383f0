"""What a site remembers of a car that may give energy back."""

from fleetvpp.agents.open_session import OpenSession
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Session, Stretch


class Lender(Model):
    """A session that can discharge. Each discharge adds its refill to the session's need."""

    session: Session  # As it plugged in.
    is_excused: bool = False  # An operator has had a say in its charging.
    refills_kwh: float = 0.0
    untold_kwh: float = 0.0  # Metered before the aggregator last took the session up, and so unknown to it.
    # While it discharges, it is kept from the site's other sessions.
    lent: OpenSession | None = None
    discharge: list[Stretch] = []

    def when_full(self) -> OpenSession:
        kwh = self.session.energy_kwh + self.refills_kwh
        return OpenSession(session=self.session.model_copy(update={"energy_kwh": kwh}), metered_kwh=kwh)

    def add_refill(self, plugged: OpenSession, kwh: float) -> None:
        self.refills_kwh += kwh
        plugged.session = plugged.session.model_copy(update={"energy_kwh": plugged.session.energy_kwh + kwh})

    def as_told(self, session: Session) -> Session:
        return session.model_copy(update={"energy_kwh": max(0.0, session.energy_kwh - self.untold_kwh)})
