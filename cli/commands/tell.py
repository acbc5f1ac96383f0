import json
import os
import time
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlencode, urlsplit

import typer

from fleetvpp.cli.options import RunFolder
from fleetvpp.cli.progress import working
from fleetvpp.cli.text import printable
from fleetvpp.tables.errors import InputError

ANSWER_WAIT_S = 150
CHECK_WAIT_S = 3600
Command = Literal[
    "check",
    "trace",
    "start",
    "stop",
    "unlock",
    "reset",
    "take-out-of-service",
    "put-in-service",
    "clear-profiles",
    "read-setting",
    "change-setting",
]


def tell(
    run: RunFolder,
    charger: Annotated[str, typer.Argument(metavar="CHARGER", help="Its id in the scenario.")],
    command: Annotated[Command, typer.Argument()],
    setting: Annotated[str | None, typer.Argument(help="To read or change.")] = None,
    value: Annotated[str | None, typer.Argument(help="To change it to.")] = None,
    tag: Annotated[str | None, typer.Option(help="The card that a start is for.")] = None,
    owner: Annotated[str | None, typer.Option(help="Needed if two gateways have that id.")] = None,
) -> None:
    """Check, trace or command a real charger of a running plant. The exit code is 1 if that fails."""
    request = {"charger_id": charger, "command": command.replace("-", "_")}
    options = {"setting": setting, "value": value, "tag": tag, "owner": owner}
    receipt = _ask_console(run, "actions/charger-command", request | options)
    give_up_at = time.monotonic() + (CHECK_WAIT_S if command == "check" else ANSWER_WAIT_S)
    answers: list[dict[str, Any]] = []
    with working("Checking" if command == "check" else "Waiting for its answer"):
        while not answers and time.monotonic() < give_up_at:
            time.sleep(0.3)
            remarks = _ask_console(run, f"remarks?{urlencode({'charger_id': charger})}")
            answers = [remark for remark in remarks if remark["message_id"] == receipt["message_id"]]
    for line in answers[0]["says"] if answers else ["No answer came, so it may or may not have been done."]:
        print(printable(line))
    raise typer.Exit(0 if answers and answers[0]["succeeded"] else 1)


def _ask_console(run: Path, route: str, request: dict[str, Any] | None = None) -> Any:
    from fleetvpp.console.access import TOKEN_FILE, TOKEN_VARIABLE
    from fleetvpp.deploy.local.run_folder import ENDPOINTS_FILE

    try:
        url = urlsplit(json.loads((run / ENDPOINTS_FILE).read_text(encoding="utf-8"))["console"])
        token = os.environ.get(TOKEN_VARIABLE) or (run / TOKEN_FILE).read_text(encoding="utf-8").strip()
        connection = HTTPConnection(str(url.hostname), url.port, timeout=60)
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        connection.request(
            "POST" if request else "GET",
            f"/api/v1/{route}",
            json.dumps(request) if request else None,
            headers,
        )
        with connection.getresponse() as response:
            answer = json.load(response)
        connection.close()
    except (OSError, HTTPException, ValueError, KeyError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(f"{run}: its plant's console cannot be reached ({cause}); is it running?") from None
    if response.status != 200:
        raise InputError(printable(str(answer.get("detail"))))
    return answer
