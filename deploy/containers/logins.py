"""Makes each login's folder: the broker's URL with its password or certificate, and an agent's own setup."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

from fleetvpp.console.access import TOKEN_FILE
from fleetvpp.deploy.containers.broker_access import ACL_FILE, PASSWORDS_FILE, SETTINGS_FILE, access_rules
from fleetvpp.deploy.containers.credentials import PRIVATE, Credentials
from fleetvpp.deploy.containers.deployment import (
    BROKER,
    FEED_FOLDER,
    GIVEN_FOLDER,
    OCPP_FOLDER,
    OCPP_PORT,
    PLANT_FILE,
    Deployment,
)
from fleetvpp.deploy.containers.deployment_folder import metrics_urls, read_plan
from fleetvpp.deploy.local.plant_name import fingerprint
from fleetvpp.deploy.local.run_folder import ENDPOINTS_FILE, SETUP_FILE, endpoints_text, write_whole
from fleetvpp.deploy.local.setup_share import share_of
from fleetvpp.protocol.scenario.gateway import OCPP
from fleetvpp.protocol.scenario.names import CONSOLE, RECORDER
from fleetvpp.protocol.setup import Setup

URL_FILE = "broker.url"
OCPP_PASSWORDS_FILE = "ocpp.passwords"
LOGINS_FOLDER = "logins"


def hand_out(plan: Path, store: Path, volumes: Path, published_port: int | None = None) -> list[str]:
    """Writes every login under `store`, and each container's into its numbered folder under `volumes`."""
    setup, deployment = read_plan(plan)
    credentials, containers = Credentials(store / "secrets"), deployment.containers(setup.scenario)
    logins = list(access_rules(setup))
    folders = {BROKER: _broker_files(plan, logins, deployment, credentials)}
    for login in logins:
        inside = login in containers
        host = BROKER if inside else f"[{deployment.host}]" if ":" in deployment.host else deployment.host
        port = deployment.broker_port if inside else published_port or deployment.published_port
        files = folders[login] = _login_files(login, f"{host}:{port}", deployment, credentials)
        if login in setup.scenario.roles:
            share = share_of(setup, login)
            if inside and login in setup.scenario.gateway:
                share = _served_in_a_container(share, login)
                if setup.scenario.gateway[login].ocpp.passwords_file is None:
                    files[OCPP_PASSWORDS_FILE] = "".join(_charger_passwords(setup, login, credentials))
            if inside and login in setup.scenario.feed:
                share = _with_mounted_files(share, login)
            files[SETUP_FILE] = share.model_dump_json()
    folders[CONSOLE] |= {PLANT_FILE: setup.plant, TOKEN_FILE: credentials.password(TOKEN_FILE) + "\n"}
    broker = f"{'mqtts' if deployment.has_tls else 'mqtt'}://{BROKER}:{deployment.broker_port}"
    folders[RECORDER][ENDPOINTS_FILE] = endpoints_text(setup, broker, {}, metrics_urls(setup, deployment))
    for login in logins:
        _fill(store / LOGINS_FOLDER / login, folders[login])
    for number, name in enumerate(containers):
        _fill(volumes / str(number), folders[name])
    return logins


def _broker_files(plan: Path, logins: list[str], deployment: Deployment, made: Credentials) -> dict[str, str]:
    files = {name: (plan / name).read_text(encoding="utf-8") for name in (SETTINGS_FILE, ACL_FILE)}
    with_passwords = [] if deployment.security == "certificates" else logins
    files[PASSWORDS_FILE] = "".join(map(made.mosquitto_line, with_passwords))
    if deployment.has_tls:
        hosts = list(dict.fromkeys([BROKER, "localhost", "127.0.0.1", deployment.host]))
        files["ca.crt"] = made.authority()
        files["own.crt"], files["own.key"] = made.certificate(BROKER, hosts)
    return files


def _login_files(login: str, address: str, deployment: Deployment, made: Credentials) -> dict[str, str]:
    if deployment.security == "certificates":
        certificate, key = made.certificate(login)
        url = f"mqtts://{address}?ca=ca.crt&cert=own.crt&key=own.key\n"
        return {URL_FILE: url, "ca.crt": made.authority(), "own.crt": certificate, "own.key": key}
    address = f"{quote(login, safe='')}:{quote(made.password(login), safe='')}@{address}"
    if deployment.has_tls:
        return {URL_FILE: f"mqtts://{address}?ca=ca.crt\n", "ca.crt": made.authority()}
    return {URL_FILE: f"mqtt://{address}\n"}


def _served_in_a_container(setup: Setup, gateway: str) -> Setup:
    """Docker decides which of the host's addresses reach it, and mounts the files that it names."""
    config = setup.scenario.gateway[gateway]
    files = {key: f"{OCPP_FOLDER}/{key}" for key in config.ocpp.files}
    listening = {
        "host": "0.0.0.0",
        "port": OCPP_PORT,
        "passwords_file": f"{GIVEN_FOLDER}/{OCPP_PASSWORDS_FILE}",
    }
    config = config.model_copy(update={"ocpp": config.ocpp.model_copy(update=listening | files)})
    scenario = setup.scenario.model_copy(update={"gateway": setup.scenario.gateway | {gateway: config}})
    return setup.model_copy(update={"scenario": scenario})


def _with_mounted_files(setup: Setup, feed: str) -> Setup:
    config = setup.scenario.feed[feed]
    files = {
        key: f"{FEED_FOLDER}/{Path(path).name if key == 'file' else 'token'}"
        for key, path in config.files.items()
    }
    feeds = setup.scenario.feed | {feed: config.model_copy(update=files)}
    return setup.model_copy(update={"scenario": setup.scenario.model_copy(update={"feed": feeds})})


def _charger_passwords(setup: Setup, gateway: str, made: Credentials) -> Iterator[str]:
    chargers = setup.scenario.gateway[gateway].chargers
    for identity in dict.fromkeys(c.device or key for key, c in chargers.items() if c.adapter == OCPP):
        yield f"{identity}:{made.password(f'{gateway}.charger-{fingerprint(identity)}')}\n"


def _fill(folder: Path, files: Mapping[str, str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_whole(folder / name, text, PRIVATE)
    for stale in folder.iterdir():  # Such as a key, once the plant has gone over to passwords.
        if stale.name not in files and stale.is_file():
            stale.unlink()
