"""The commands of a real charger, with its gateway's answers and notices."""

from fleetvpp.console.drawing.markup import Content, card, tag
from fleetvpp.console.pages import parts
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.wording import sentence
from fleetvpp.protocol.scenario.gateway import OCPP

_FOR_ALL = {"check": "Check it", "trace": "Trace it"}
_FOR_OCPP = {
    "start": "Start",
    "stop": "Stop",
    "unlock": "Unlock",
    "reset": "Reset",
    "take_out_of_service": "Take out of service",
    "put_in_service": "Put back in service",
    "clear_profiles": "Clear profiles",
}


def device_card(moment: Moment, owner: str, site: str, charger_id: str) -> Content:
    name = moment.scenario.gateway_of(site)
    gateway = moment.scenario.gateway.get(name)
    if gateway is None or (config := gateway.sites[site].chargers.get(charger_id)) is None:
        return None

    def form(command: str, label: str, *fields: Content) -> Content:
        return parts.action(
            moment, "charger-command", label, *fields, owner=owner, charger_id=charger_id, command=command
        )

    is_ocpp = config.adapter == OCPP
    buttons = [form(command, label) for command, label in (_FOR_ALL | (_FOR_OCPP if is_ocpp else {})).items()]
    setting = parts.field("Setting", "setting", "text", required=True)
    value = parts.field("Value", "value", "text", required=True)
    settings = [form("read_setting", "Read", setting), form("change_setting", "Change", setting, value)]
    remarks = [
        tag(
            "li",
            tag("time", parts.when(moment, remark.time)),
            tag(
                "div",
                [tag("p", line if remark.command else sentence(line)) for line in remark.says],
                tag("span.note", f"The answer to {remark.command.replace('_', ' ')}")
                if remark.command
                else None,
            ),
        )
        for remark in moment.plant.devices.remarks(charger_id)
        if remark.gateway == name
    ]
    return card(
        f"The charger {charger_id}",
        tag("div.buttons", buttons),
        settings if is_ocpp else None,
        [tag("h3", "Answers and notices"), tag("ol.trace", remarks)] if remarks else None,
        note="A check needs a car that is charging, and takes a few minutes.",
        key="device",
    )
