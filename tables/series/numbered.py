"""Places periods that are given as a date and a number."""

from datetime import tzinfo

import numpy as np

from fleetvpp.tables.cells.arrays import Flags, Floats, Ints
from fleetvpp.tables.cells.times import DAY_S, HOUR_S, Times
from fleetvpp.tables.formats.skips import Sieve
from fleetvpp.tables.series.clock_changes import ends_in_utc, starts_in_utc


def period_numbers(values: Floats, least: int, most: int, sieve: Sieve) -> Ints:
    """Skips the rows that have none."""
    sieve.skip(~((values >= least) & (values <= most) & (values % 1 == 0)), "the period cannot be read")
    return np.where(sieve.kept, values, 1).astype(np.int64)


def counted_periods(dates: Times, numbers: Ints, zone: tzinfo, sieve: Sieve) -> tuple[Ints, Ints]:
    """Starts and lengths, for periods that count from 1 through a local day."""
    days = _midnights(dates)
    length_s = _lengths_s(days, numbers)
    start_s = days.utc_s(zone) + (numbers - 1) * length_s
    sieve.skip(start_s >= days.shifted(DAY_S).utc_s(zone), "the day has no such period")
    return start_s, length_s


def numbered_periods(
    dates: Times, numbers: Ints, has_value: Flags, zone: tzinfo, sieve: Sieve, notes: list[str]
) -> tuple[Ints, Ints]:
    """Starts and lengths, where the numbers may count the day's periods or follow its clock."""
    days, is_from_zero = _midnights(dates), (numbers[sieve.kept] == 0).any()
    if is_from_zero and numbers.max() < 24:
        return starts_in_utc(days.shifted(numbers * HOUR_S), zone, sieve), np.full(len(numbers), HOUR_S)
    numbers = numbers + is_from_zero
    length_s, midnight_s = _lengths_s(days, numbers), days.utc_s(zone)
    day_s = days.shifted(DAY_S).utc_s(zone) - midnight_s
    follows_clock = np.zeros_like(sieve.kept)
    # The two readings differ only on a day when the clock changes.
    for wall_s in np.unique(days.wall_s[sieve.kept & (day_s != DAY_S)]).tolist():
        rows = np.flatnonzero(sieve.kept & (days.wall_s == wall_s))
        numbers[rows] = _with_25th_in_place(numbers[rows])
        usual_count, count = DAY_S // length_s[rows[0]], day_s[rows[0]] // length_s[rows[0]]
        ends = days[rows[:1].repeat(usual_count)].shifted(np.arange(1, usual_count + 1) * length_s[rows[0]])
        at_change = _is_in_doubt(ends, zone) | _is_in_doubt(ends.shifted(-1), zone)
        # A short day may be padded with empty rows.
        telling = rows[has_value[rows]] if len(rows) > count else rows
        verdict = _follows_clock(numbers[telling], at_change, count)
        follows_clock[rows] = bool(verdict)
        if verdict is None:
            notes.append(
                f"On {np.datetime64(wall_s // DAY_S, 'D')} the clock changes, yet there are {usual_count}"
                " periods. They are counted from midnight, so those after the change may be an hour off."
            )
    if follows_clock.any():
        # The other rows stand at noon, when no clock changes.
        ends = days.shifted(np.where(follows_clock, numbers * length_s, DAY_S // 2))
        numbers = np.where(follows_clock, (ends_in_utc(ends, zone, sieve) - midnight_s) // length_s, numbers)
    return counted_periods(days, numbers, zone, sieve)


def _is_in_doubt(times: Times, zone: tzinfo) -> Flags:
    """Whether the clock skips or repeats each."""
    return np.asarray(times.utc_s(zone) != times.utc_s(zone, fold=1))


def _follows_clock(numbers: Ints, at_change: Flags, count: int) -> bool | None:
    """For a day of `count` periods. `at_change` marks the usual day's that touch the change of the clock.

    Such numbers end as on any day, and leave out or repeat some of those. None if they only end so.
    """
    usual_count = len(at_change)
    if count == usual_count or numbers.max(initial=0) != usual_count:
        return False
    uses = np.bincount(numbers)[1:]
    if count < usual_count:
        return bool((uses[at_change] == 0).sum() >= usual_count - count) or None
    return bool(uses[at_change].max(initial=0) > uses[~at_change].max()) or None


def _with_25th_in_place(numbers: Ints) -> Ints:
    """In 1, 2, 25, 3, it is the second pass of the hour before it."""
    for hour in (1, 2, 3, 4):
        if numbers.tolist() == [*range(1, hour + 1), 25, *range(hour + 1, 25)]:
            return np.where(numbers == 25, hour, numbers)
    return numbers


def _midnights(dates: Times) -> Times:
    return dates.shifted(-(dates.wall_s % DAY_S))


def _lengths_s(days: Times, numbers: Ints) -> Ints:
    """From each day's highest number. A part of a day has periods no longer than the day before."""
    distinct, day_of = np.unique(days.wall_s, return_inverse=True)
    highest = np.zeros(len(distinct), np.int64)
    np.maximum.at(highest, day_of, numbers)
    steps_s: list[int] = []
    for most in highest.tolist():
        step_s = HOUR_S if most <= 25 else 1800 if 46 <= most <= 50 else 900 if most <= 100 else 300
        is_whole_day = abs(most * step_s - DAY_S) <= HOUR_S
        steps_s.append(step_s if is_whole_day or not steps_s else min(step_s, steps_s[-1]))
    return np.array(steps_s, np.int64)[day_of]
