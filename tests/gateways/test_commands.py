"""An operator's commands, the commissioning check and the trace."""

import json
from urllib.request import urlopen

import pytest
from stations import charging, connected, passing, profile, send_command

from chargers import Bench, in_a_loop, live_scenario, site_text, until
from fleetvpp.gateways.ocpp.calls import hearing
from fleetvpp.protocol.messages.chargers import ChargerCommand
from support import endpoints, fleetvpp, recorded, running, wait_until

CALLS = {
    "start": ("RemoteStartTransaction", "RequestStartTransaction"),
    "stop": ("RemoteStopTransaction", "RequestStopTransaction"),
    "unlock": ("UnlockConnector",) * 2,
    "reset": ("Reset",) * 2,
    "take_out_of_service": ("ChangeAvailability",) * 2,
    "put_in_service": ("ChangeAvailability",) * 2,
}


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@in_a_loop
async def test_each_command_reaches_the_charger_and_is_answered(tmp_path, version):
    is_201 = version == "2.0.1"
    async with Bench(tmp_path, "ab", limit_a=40) as bench:
        station = await charging(bench, version=version)
        for command, actions in CALLS.items():
            assert (await until(send_command(bench, command))).succeeded
            assert station.calls[-1][0] == actions[is_201]
        assert station.asked(CALLS["stop"][is_201]) == [{"transactionId": station.transaction}]
        assert ["Inop" in json.dumps(call) for call in station.asked("ChangeAvailability")] == [True, False]

        setting = "Lamp.Colour" if is_201 else "Colour"
        assert not (await until(send_command(bench, "read_setting", setting=setting))).succeeded
        assert (await until(send_command(bench, "change_setting", setting=setting, value="red"))).succeeded
        assert (await until(send_command(bench, "read_setting", setting=setting))).says == [
            f"{setting} is 'red'."
        ]

        station.held[77] = profile(77, "ChargingStationMaxProfile" if is_201 else "ChargePointMaxProfile", 7)
        assert (await until(send_command(bench, "clear_profiles"))).succeeded
        await until(lambda: set(station.held) == {1, 2} and station.drawn_a == 16)

        assert (await until(send_command(bench, "reset", "b"))).says == [
            "Nothing was done: it is not connected."
        ]
        station.quirk = lambda *_: {"status": "Rejected"}
        answer = await until(send_command(bench, "reset"))
        assert (answer.succeeded, answer.says) == (False, ["It answered Rejected."])


def test_a_command_that_would_record_a_password_is_refused():
    with pytest.raises(ValueError, match="commands are recorded"):
        ChargerCommand(charger_id="a", command="change_setting", setting="AuthorizationKey", value="hush")


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@in_a_loop
async def test_a_plug_in_starts_a_charger_without_a_card_reader(tmp_path, version, monkeypatch):
    monkeypatch.setattr(hearing, "START_AFTER_S", 0.01)
    async with Bench(tmp_path, {"a": 'start_tag = "anyone"'}) as bench:
        station = await connected(bench, version=version, starts="remotely")
        station.arrive()
        await station.talk()
        await until(lambda: station.is_told_to_start)
        assert "anyone" in json.dumps(station.calls[-1])
        await station.talk()
        await until(lambda: station.drawn_a == 16)


def keep_leases(station, action, payload):
    given = payload.get("csChargingProfiles", {})
    given.pop("validTo", None)
    given.get("chargingSchedule", {}).pop("duration", None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "findings"),
    [
        (
            {},
            [
                "Metering arrives",
                "No foreign",
                "A limit takes effect",
                "A lease runs out onto the default of 10 A",
            ],
        ),
        ({"is_meterless": True}, ["No metering", "No foreign", "Limits cannot be checked"]),
        ({"obeys": False}, ["Metering arrives", "No foreign", "A limit of 6 A does not take effect"]),
        ({"quirk": keep_leases}, ["Metering", "", "A limit takes effect", "A lease does not run out"]),
        ({"left": 16}, ["Metering", "A foreign profile", "A limit takes effect", "A lease does not run out"]),
    ],
    ids=["sound", "no meter", "ignores limits", "keeps leases", "a foreign default"],
)
@in_a_loop
async def test_a_check_says_what_works(tmp_path, trouble, findings):
    async with Bench(tmp_path, limit_a=20) as bench:
        station = await charging(bench)
        vars(station).update(trouble)
        if "left" in trouble:
            station.held[77] = profile(77, "TxDefaultProfile", trouble["left"], level=8)
        answer = send_command(bench, "check")
        for _ in range(20):
            if not answer():
                await passing(bench, 20, station, step_s=20)
        about, *says = answer().says
        assert about == "Vendor, model and firmware: Acme, Box, 1.2."
        assert [line[: len(start)] for line, start in zip(says, findings, strict=True)] == findings
        assert answer().succeeded == (not trouble)
        if not trouble:
            await until(lambda: station.drawn_a == 16)


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@in_a_loop
async def test_a_trace_has_the_frames_and_neither_cards_nor_passwords(tmp_path, version):
    async with Bench(tmp_path) as bench:
        station = await connected(bench, version=version)
        assert "trace-a.log" in (await until(send_command(bench, "trace"))).says[0]
        station.arrive("hush-card")
        await station.talk()
        secrets = [{"key": "AuthorizationKey", "value": "hush"}, {"location": "ftp://me:hush@host/x?t=hush"}]
        secrets.append({"variable": {"name": "BasicAuthPassword"}, "attributeValue": "hush"})
        await station.call("NotifyReport", reportData=secrets)
        await station.call("DataTransfer", vendorId="x", data="hush")
        await station.socket.send('[2,"x","Authorize",{"idTag":"hush')
        await bench.skip(901)
        await station.call("Heartbeat")
    text = (tmp_path / "trace-a.log").read_text()
    assert ["SetChargingProfile" in text, "card-" in text, "hush" in text, "Heartbeat" in text] == [
        1,
        1,
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"chargers": {"a": 'supply = "post"'}}, "chargers.a.supply: the site has no supplies.post"),
        ({"site": "supplies.post.limit_a = 20"}, "supplies.post: no charger names it"),
        (
            {"chargers": {"a": 'start_tag = "x"'}, "gateway": 'tags = { y = "van" }'},
            "not among the gateway's tags",
        ),
        ({"chargers": {"a": 'adapter = "evcc", stack_level = 1'}}, "stack_level is only for OCPP"),
        ({"gateway": 'ocpp.back_end_url = "ws://me:hush@127.0.0.1"'}, "back_end_passwords_file instead"),
        ({"gateway": 'ocpp.back_end_url = "http://127.0.0.1"'}, "expected ws://"),
        ({"gateway": 'ocpp.while_back_end_down = "any"'}, "need a back_end_url"),
    ],
)
def test_a_faulty_key_is_named_with_its_cause(options, fault):
    with pytest.raises(ValueError, match=fault):
        live_scenario(**options)


@pytest.mark.slow
def test_a_command_goes_through_the_console_and_its_answer_comes_back(tmp_path):
    (tmp_path / "scenario.toml").write_text(site_text(limit_a=20))
    run = tmp_path / "run"
    with running("up", tmp_path / "scenario.toml", "--out", run, "--headless", "--in-process"):
        wait_until((run / "endpoints.json").exists)
        assert "has no real charger 'z'" in fleetvpp("tell", run, "z", "reset", expect=2).stderr
        assert "it is not connected" in fleetvpp("tell", run, "a", "reset", expect=1).stdout
        with running("charger", f"{endpoints(run)['ocpp']}/a", "--meter-every-s", "1"):
            wait_until(lambda: '"plugged"' in (run / "events.jsonl").read_text())
            setting = "ChargingScheduleAllowedChargingRateUnit"
            assert "is 'Current,Power'" in fleetvpp("tell", run, "a", "read-setting", setting).stdout
            with urlopen(f"{endpoints(run)['console']}/why?id=a") as page:
                text = page.read().decode()
            assert ("Current,Power" in text, "Take out of service" in text) == (True, True)
    assert len(recorded(run, ChargerCommand)) == 2
    assert "is it running?" in fleetvpp("tell", run, "a", "reset", expect=2).stderr
