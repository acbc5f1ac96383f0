"""Reads a scenario's community file into its setup."""

from pathlib import Path

from fleetvpp.protocol.community_days import CommunityDays
from fleetvpp.protocol.quarters import DAY
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError


def attach_community(setup: Setup, scenario_path: Path) -> None:
    scenario = setup.scenario
    if scenario.community is None:
        return
    # Imported here, so that other scenarios' agents do not load the solver.
    from fleetvpp.inputs.community_file import CommunityFile

    if not (path := scenario_path.parent / scenario.community.file).is_file():
        raise InputError(f"{scenario_path}: community.file: there is no file {path}")
    source = CommunityFile(path, scenario.timezone)
    first = source.read(scenario.start)
    if not source.is_dated:
        setup.community_days = [first if scenario.days == 1 else source.read(None)]
    elif scenario.days:
        later = (source.read(scenario.start + n * DAY) for n in range(1, scenario.days))
        setup.community_days = [first, *later]
    else:
        raise InputError(f"{scenario_path}: days: this key is required, since {path} reads files with times")
    _check_members(setup, scenario_path, path)


def _check_members(setup: Setup, scenario_path: Path, path: Path) -> None:
    """The scenario and the file must name the same members, and a company must fit its connection."""
    from fleetvpp.agents.community.day_problem import participant_of

    scenario, days = setup.scenario, CommunityDays(setup)
    ours = [name for name in days.config.members if name not in days.config.external]
    members = days.given(scenario.start).members
    for name in ours:
        if all(member.name != name for member in members):
            raise InputError(f"{scenario_path}: community.members.{name}: {path} has no member of this name")
    for number, member in enumerate(members, 1):
        place = f"{path}: members[{number}]"
        if member.name not in ours:
            raise InputError(f"{place}.name: the scenario has no simulated member or company {member.name!r}")
        if member.name not in scenario.sbvpp:
            continue
        if member.loads or member.generators or member.storage:
            raise InputError(
                f"{place}: a company meters only its chargers, so give it only vehicles and requests"
            )
        try:
            participant_of(days.member(member.name, scenario.start), days.steps(scenario.start))
        except ValueError as error:
            raise InputError(f"{place}.{error}, which is at most sbvpp.{member.name}.limit_kw") from None
