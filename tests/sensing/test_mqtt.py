"""What the nodes assume of MQTT, held against Mosquitto and paho."""

import os
import shutil
import signal
import sys
from contextlib import closing, contextmanager

import pytest

from dsst_agents.errors import InputError
from dsst_agents.runtime.sensing.mqtt import VARIABLES, Broker, new_client
from dsst_agents.runtime.sensing.problems import Problems
from tests.deploy.support import run, until
from tests.sensing.support import Client, Mosquitto, require_mosquitto


@pytest.fixture(autouse=True)
def no_credentials(monkeypatch):
    for name in VARIABLES:
        monkeypatch.delenv(name, raising=False)


@contextmanager
def subscribed(url):
    got, problems = [], Problems("node-1")
    with closing(Broker(url, problems, ["site/a"], lambda payload, _: got.append(payload))) as own:
        yield own, got, problems


def reaches(client, got, word):
    """Publish until the subscriber has it. All that was published earlier has then come too."""
    until(lambda: client.publish("site/a", word) or word in got)


def test_a_stored_message_is_skipped_and_a_new_retained_one_is_not(tmp_path):
    with Mosquitto(tmp_path) as broker, Client(broker) as client:
        client.publish("site/a", b"yesterday", retain=True)
        with Client(broker, "site/a") as plain:
            assert until(lambda: plain.received)[0].retain
        with subscribed(broker.url) as (_, got, _):
            reaches(client, got, b"ready")
            client.publish("site/a", b"today", retain=True)
            reaches(client, got, b"end")
    assert b"yesterday" not in got and got.count(b"today") == 1


def test_each_quality_of_service_arrives_once(tmp_path):
    broker = Mosquitto(tmp_path)
    with broker, Client(broker) as client, subscribed(broker.url) as (_, got, _):
        reaches(client, got, b"ready")
        for qos in 0, 1, 2:
            client.publish("site/a", b"%d" % qos, qos)
        reaches(client, got, b"end")
    assert [each for each in got if each.isdigit()] == [b"0", b"1", b"2"]


def test_it_waits_for_a_broker_and_subscribes_again_after_each_restart(tmp_path):
    broker = Mosquitto(tmp_path)
    with subscribed(broker.url) as (own, got, problems):
        for word in b"first", b"second":
            assert broker.url in until(lambda: problems.present)[0]
            own.publish("estimates/a", "stale")
            with broker, Client(broker, "estimates/a") as client:
                reaches(client, got, word)
                own.publish("estimates/a", "fresh")
                assert until(lambda: client.received)[0].payload == b"fresh"
                assert not problems.present


@pytest.mark.long
def test_a_frozen_broker_is_given_up(tmp_path):
    with Mosquitto(tmp_path) as broker, subscribed(broker.url) as (own, got, problems):
        until(lambda: own.connected)
        broker.process.send_signal(signal.SIGSTOP)
        assert "fallen silent" in until(lambda: problems.present)[0]
        broker.process.send_signal(signal.SIGCONT)
        with Client(broker) as client:
            reaches(client, got, b"again")


def test_tls_and_a_password_from_the_environment_or_a_file(tmp_path, monkeypatch):
    require_mosquitto()
    if not (shutil.which("openssl") or os.environ.get("DSST_REQUIRE_MOSQUITTO")):
        pytest.skip("a certificate needs the command openssl")
    for name in "broker", "other":
        subject = "-subj", f"/CN={name}", "-addext", "subjectAltName=DNS:localhost"
        key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"
        files = "-keyout", f"{name}.key", "-out", f"{name}.pem"
        run("openssl", "req", "-x509", *key, *subject, *files, cwd=tmp_path)
    run("mosquitto_passwd", "-b", "-c", tmp_path / "users", "anna", "hunter 2")
    (tmp_path / "secret").write_bytes(b"hunter 2\r\n")
    settings = (
        f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key\n"
        f"cafile {tmp_path}/other.pem\nrequire_certificate true\npassword_file {tmp_path}/users"
    )
    monkeypatch.chdir(tmp_path)
    right = {"USER": "anna", "PASSWORD": "hunter 2", "CA": "broker.pem"}
    right |= {"CERT": "other.pem", "KEY": "other.key"}

    def outcome(url, **changes):
        for name, value in ({"PASSWORD_FILE": ""} | right | changes).items():
            monkeypatch.setitem(os.environ, f"DSST_MQTT_{name}", value)
        with subscribed(url) as (own, _, problems):
            return until(lambda: "connected" if own.connected else " ".join(problems.present))

    with Mosquitto(tmp_path, settings, "mqtts") as broker:
        url = broker.url
        assert outcome(url) == outcome(url, PASSWORD="", PASSWORD_FILE="secret") == "connected"
        assert outcome(url.replace("//", "//anna@"), USER="") == "connected"
        wrong = outcome(url, PASSWORD="hunter 3")
        assert "refuses the connection" in wrong and "hunter" not in wrong
        assert "CERTIFICATE_VERIFY_FAILED" in outcome(url, CA="other.pem")
        assert "mismatch" in outcome(url.replace("localhost", "127.0.0.1"))


@pytest.mark.parametrize(
    ("scheme", "variables", "cause"),
    [
        ("mqtt", {"PASSWORD": "a"}, "no password without a user"),
        ("mqtt", {"PASSWORD": "a", "PASSWORD_FILE": "b"}, "both set"),
        ("mqtt", {"PASSWORD_FILE": "absent"}, "cannot read absent"),
        ("mqtt", {"CA": "ca.pem"}, "has no TLS"),
        ("mqtts", {"CA": "absent"}, "cannot use DSST_MQTT_CA"),
        ("mqtts", {"CERT": __file__}, "cannot use DSST_MQTT_CERT"),
    ],
)
def test_bad_credentials_are_named_before_any_connection(monkeypatch, scheme, variables, cause):
    for name, value in variables.items():
        monkeypatch.setenv(f"DSST_MQTT_{name}", value)
    with pytest.raises(InputError, match=cause):
        new_client(f"{scheme}://localhost")


def test_without_paho_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    with pytest.raises(InputError, match=r"pip install '\.\[mqtt\]'"):
        new_client("mqtt://localhost")
