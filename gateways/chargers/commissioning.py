"""Checks one charger with a car plugged in, by steering it through a few limits and reading its meter.

The check only sets what the session wishes for. The site's own limit holds throughout, and the charger's
full current is held back, since the check is there to find out what it falls back to.
"""

from datetime import datetime, timedelta

from fleetvpp.gateways.chargers.charger import Charger, Check
from fleetvpp.gateways.chargers.limits_held import TOLERANCE_A

# Two currents are told apart on a meter if they differ by this much.
CLEAR_A = 3
SHORT_LEASE = timedelta(seconds=15)
CLOCK_ERROR = timedelta(seconds=3)
COMPOSITE_WAIT = timedelta(seconds=30)
LEAST_METER_WAIT = timedelta(seconds=90)


def begin_check(charger: Charger, number: int, now: datetime) -> None:
    about = charger.memory.about or "not known; an OCPP charger tells them when it boots"
    findings = [f"Vendor, model and firmware: {about}."]
    charger.memory.check = Check(
        number=number, step_at=now, wish_a=charger.config.max_current_a, findings=findings
    )


class Checking:
    """One look at a check that is under way."""

    def __init__(self, charger: Charger, check: Check, now: datetime) -> None:
        self._charger = charger
        self._check = check
        self._now = now
        self._drawn_a = charger.memory.drawn_a or 0.0
        self.is_over = False

    def advance(self) -> None:
        if self._charger.session is None or not self._charger.memory.link.is_online:
            self._finish("The check was cut short: the car has left, or the link was lost.", passed=False)
            return
        steps = {
            "metering": self._metering,
            "profiles": self._profiles,
            "limit": self._limit,
            "lease": self._lease,
        }
        steps[self._check.step]()

    def _find(self, finding: str, passed: bool = True) -> None:
        self._check.findings.append(finding)
        self._check.has_passed &= passed
        self._check.step_at = self._now

    def _finish(self, finding: str, passed: bool = True) -> None:
        self._find(finding, passed)
        self.is_over = True

    def _is_metered_since(self, time: datetime) -> bool:
        memory = self._charger.memory
        sampled_at = memory.link.sampled_at
        is_later = sampled_at is not None and sampled_at > time + self._charger.delay
        return is_later and sampled_at is not None and memory.limits.has_settled(sampled_at)

    def _is_overdue(self, since: datetime) -> bool:
        wait = max(LEAST_METER_WAIT, self._charger.memory.link.stale_after)
        return self._now > since + self._charger.delay + wait

    def _metering(self) -> None:
        check, link = self._check, self._charger.memory.link
        is_drawing = self._is_metered_since(check.step_at) and self._drawn_a > TOLERANCE_A
        if not is_drawing and not self._is_overdue(check.step_at):
            return
        if link.sampled_at and link.sampled_at > check.step_at:
            offered_a = self._charger.accepted_a
            self._find(f"Metering arrives: the car draws {self._drawn_a:.1f} A of {offered_a} A.")
        else:
            self._find("No metering arrives. Switch on the charger's meter values.", passed=False)
        check.step = "profiles"

    def _profiles(self) -> None:
        charger, check = self._charger, self._check
        if check.composite is None and self._now < check.step_at + COMPOSITE_WAIT:
            return
        self._judge_composite()
        if not charger.memory.link.sampled_at or self._drawn_a <= TOLERANCE_A:
            self._finish("Limits cannot be checked until a meter shows the car drawing.", passed=False)
            return
        min_a = charger.config.min_current_a
        check.wish_a = min_a if self._drawn_a >= min_a + CLEAR_A else 0
        check.step = "limit"

    def _judge_composite(self) -> None:
        charger, composite = self._charger, self._check.composite
        if composite is None or composite.current_a is None or composite.later_a is None:
            self._find("It does not show its profiles, so only the meter can give a foreign one away.")
            return
        for shown_a, own_a, when in (
            (composite.current_a, charger.accepted_a, "now"),
            (composite.later_a, charger.fallback_a, "after the lease"),
        ):
            if abs(min(shown_a, charger.config.max_current_a) - own_a) > TOLERANCE_A:
                self._find(
                    f"A foreign profile or setting is in the way: it allows {shown_a:.0f} A {when}, where"
                    f" ours is {own_a} A. Clear its profiles, and look at its own maximum.",
                    passed=False,
                )
                return
        self._find("No foreign profile is in the way.")

    def _limit(self) -> None:
        charger, check, memory = self._charger, self._check, self._charger.memory
        is_metered = charger.accepted_a <= check.wish_a and self._is_metered_since(check.step_at)
        if is_metered and self._drawn_a <= check.wish_a + TOLERANCE_A:
            took_s = (self._now - check.step_at).total_seconds()
            self._find(
                f"A limit takes effect: given {check.wish_a} A, it drew {self._drawn_a:.1f} A"
                f" within {took_s:.0f} s."
            )
            self._begin_lease()
        elif memory.limits.is_ignored or self._is_overdue(check.step_at):
            cause = memory.refusal if memory.retry_at else f"it was last seen drawing {self._drawn_a:.1f} A"
            self._finish(f"A limit of {check.wish_a} A does not take effect: {cause}.", passed=False)

    def _begin_lease(self) -> None:
        charger, check, min_a = self._charger, self._check, self._charger.config.min_current_a
        if not charger.has_leases:
            self._finish("It has no lease that runs out: without the gateway it stays at its last limit.")
            return
        if abs(charger.fallback_a - check.wish_a) < CLEAR_A:
            check.wish_a = 0 if check.wish_a else min_a
        check.lease_until = self._now + charger.delay + SHORT_LEASE
        check.step = "lease"

    def _lease(self) -> None:
        check, limits = self._check, self._charger.memory.limits
        lease = limits.lease
        until, default_a = check.lease_until or self._now, limits.stored_a or 0
        if lease and lease.until and lease.until <= until:
            check.lease_a = lease.current_a
        if self._now < until:
            return
        check.wish_a = max(check.wish_a, default_a)  # Only a site that needs less gives it a new lease.
        if check.lease_a is None or (lease and lease.until and lease.until > until):
            self._finish("No lease could be left to run out; try again on a quieter site.", passed=False)
        elif limits.strikes or self._is_metered_since(until + CLOCK_ERROR):
            has_moved = abs(self._drawn_a - check.lease_a) > TOLERANCE_A
            facts = f"after a lease of {check.lease_a} A it drew {self._drawn_a:.1f} A"
            if has_moved and self._drawn_a <= default_a + TOLERANCE_A:
                self._finish(f"A lease runs out onto the default of {default_a} A: {facts}.")
            elif has_moved or self._is_overdue(until):
                self._finish(f"A lease does not run out onto the default of {default_a} A: {facts}.", False)
        elif self._is_overdue(until):
            self._finish("No metering arrived after the lease had run out.", passed=False)
