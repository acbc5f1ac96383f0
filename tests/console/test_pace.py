"""The clock, when an operator paces it."""

from datetime import timedelta

from fleetvpp.agents.runtime.clock import Clock
from fleetvpp.protocol.messages.actions import ClockPace
from fleetvpp.protocol.messages.runtime import RoundReport
from support import at, tell


class Ticking:
    """A clock, a simulator with a timer each minute, and a recorder."""

    def __init__(self):
        self.clock, self.wall = Clock(["simulator", "recorder"], at(0), at(1000), 300), at(5000)
        self.timer, self.unrecorded = at(0), False

    def pace(self, **pace):
        self._answer(tell(self.clock, self.wall, "console", ClockPace(**pace)))

    def wait(self, seconds):
        """Returns the minutes that simulated time has run in all."""
        for _ in range(seconds):
            self.wall += timedelta(seconds=1)
            self._answer(self.clock.turn(self.wall, may_wake=True))
        return (self.clock.state.time - at(0)) / timedelta(minutes=1)

    def _answer(self, calls):
        while calls:
            call = calls.pop(0)
            report, self.unrecorded = RoundReport(sent={}), self.unrecorded and call.destination != "recorder"
            if call.destination == "simulator":
                if call.payload.wake:
                    self.timer += timedelta(minutes=1)
                    report.sent, self.unrecorded = {"recorder": call.payload.round}, True
                report.wake_at = self.timer
            calls += tell(self.clock, self.wall, call.destination, report)


def test_time_runs_at_the_speed_asked_for_and_is_recorded_before_each_wait():
    plant = Ticking()
    plant.pace(speed=300, start=at(0.5))
    assert plant.wait(0) == 30
    assert plant.wait(4) == 50
    assert not plant.unrecorded
    plant.pace(speed=20)
    assert plant.wait(9) == 53


def test_a_pause_holds_for_longer_than_the_patience_and_is_not_made_up_for():
    plant = Ticking()
    plant.pace(paused=True, speed=60)
    assert plant.wait(400) == 0
    assert plant.clock.state.missing == []
    plant.pace(speed=60)
    assert plant.wait(3) == 3


def test_a_long_stall_is_not_followed_by_a_rush():
    plant = Ticking()
    plant.pace(speed=60)
    plant.wall += timedelta(seconds=100)
    assert plant.wait(1) == 2


def test_a_pause_lets_through_what_the_simulator_has_to_do_in_the_next_second():
    plant = Ticking()
    plant.pace(paused=True)
    plant.timer = at(0) + timedelta(seconds=1)
    assert plant.wait(100) == 1 / 60
