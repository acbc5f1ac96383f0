"""Plays a scenario's roles against each other without hosts or files, for tests that need many runs."""

import re
import shutil
from types import SimpleNamespace

from fleetvpp.agents.recorder.ledger import Ledger
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.deploy.local.hosting import make_role
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.field import DeviceOrders, DeviceReports
from fleetvpp.protocol.quarters import SECOND, quarter_of
from support import ROOT, changed

MARKETS = ROOT / "examples" / "markets"


def copy_markets(folder, *changes, without=(), more=""):
    """`without` names the sections to leave out, with those below them."""
    shutil.copytree(MARKETS, folder, dirs_exist_ok=True)
    path = folder / "scenario.toml"
    text = path.read_text()
    for section in without:
        text = re.sub(rf"^\[{section}[].].*?(\n\n|\Z)", "", text, flags=re.MULTILINE | re.DOTALL)
    path.write_text(changed(text, changes) + more)
    return path


def play(
    path, lost=lambda message: False, react=lambda message: None, restart_every=None, sockets=None, setup=None
):
    """Mail comes before timers, as in rounds. A restart takes a role's state through JSON.

    `react` may answer a message with an operator's action. The results are written beside the scenario.
    `sockets` makes the role at the other end of a gateway, whose timer then keeps to that role's pace.
    """
    setup, folder = setup or load_setup(path), path.parent
    scenario, ledger, messages, mail = setup.scenario, Ledger(setup), [], []
    roles = {name: make_role(name, setup, folder) for name in scenario.roles if name != "recorder"}
    roles |= {"operator": sockets(scenario)} if sockets else {}
    now, turns = scenario.begins_at, 0
    while True:
        if mail:
            role = roles[mail[0].header.destination]
            outgoing = role.turn(now, [mail.pop(0)])
        else:
            role = min((r for r in roles.values() if r.state.wake_at), key=lambda r: r.state.wake_at)
            if (now := max(now, role.state.wake_at)) > scenario.ends_at:
                break
            outgoing = role.turn(now, may_wake=True)
        if role.name == "gate" and role.woke:
            role.state.wake_at = max(role.state.wake_at, roles["operator"].state.wake_at + SECOND)
        for out in outgoing:
            if isinstance(out.payload, DeviceOrders):
                out = Outgoing("operator", out.payload)
            source = "gate" if isinstance(out.payload, DeviceReports) else role.name
            message = decode(envelop(source, now, out, f"m{len(messages)}", 1))
            if not lost(message):
                messages.append(message)
                ledger.take(message)
                mail += [message] * (out.destination in roles)
                if action := react(message):
                    mail.append(decode(envelop("operator", now, Outgoing("simulator", action), "action", 1)))
        if restart_every and (turns := turns + 1) % restart_every == 0:
            role.state = type(role.state).model_validate_json(role.state.model_dump_json())
    ledger.span = range(quarter_of(scenario.starts_at), quarter_of(scenario.ends_at))

    def sent(noun, source=None):
        return [m for m in messages if isinstance(m.payload, noun) and source in (None, m.header.source)]

    return SimpleNamespace(summary=write_results(folder, ledger), ledger=ledger, roles=roles, sent=sent)
