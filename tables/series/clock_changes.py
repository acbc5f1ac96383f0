"""Places a series' local times where the clock skips an hour, or repeats one."""

from datetime import tzinfo

import numpy as np

from fleetvpp.tables.cells.arrays import Flags, Ints
from fleetvpp.tables.cells.times import Times
from fleetvpp.tables.formats.skips import Sieve


def starts_in_utc(starts: Times, zone: tzinfo, sieve: Sieve) -> Ints:
    early_s, late_s = starts.utc_s(zone), starts.utc_s(zone, fold=1)
    sieve.skip(late_s < early_s, "the clock skips that time")
    return _by_file_order(starts.wall_s, early_s, late_s, sieve.kept)


def ends_in_utc(ends: Times, zone: tzinfo, sieve: Sieve) -> Ints:
    """A period that ends as the clock changes may be labelled with the old time or the new."""
    early_s, late_s = ends.utc_s(zone), ends.utc_s(zone, fold=1)
    just_before = ends.shifted(-1)
    old_early_s, old_late_s = (just_before.utc_s(zone, fold) + 1 for fold in (0, 1))
    sieve.skip((late_s < early_s) & (old_late_s < old_early_s), "the clock skips that time")
    walls_s, counts = np.unique(ends.wall_s[sieve.kept], return_counts=True)
    is_repeated = np.isin(ends.wall_s, walls_s[counts > 1])
    early_s = np.where(is_repeated, np.minimum(early_s, old_early_s), early_s)
    return _by_file_order(ends.wall_s, early_s, late_s, sieve.kept)


def _by_file_order(wall_s: Ints, early_s: Ints, late_s: Ints, kept: Flags) -> Ints:
    """A time that the clock shows twice is told from its twin by coming later in the file."""
    utc_s, walls_s = early_s.copy(), wall_s[kept]
    rows = np.flatnonzero(kept & (late_s > early_s)).tolist()
    seen = set()
    for row in reversed(rows) if len(walls_s) and walls_s[0] > walls_s[-1] else rows:
        if wall_s[row] in seen:
            utc_s[row] = late_s[row]
        seen.add(wall_s[row])
    return utc_s
