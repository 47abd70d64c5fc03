"""Who gets in, and the configured limits."""

import contextlib
import socket
import ssl
import subprocess

import httpx
import pytest
import zmq
from zmq.auth import load_certificate

from sparse4d import InputError
from sparse4d.service._config_loading import load_config
from sparse4d.service._keys import load_keys
from tests.service.specimen import PLAN, QUICK, Pushed, replay_flags
from tests.services import SPARSE4D, running_service, until

CONFIG = """
keys_dir = "keys"
allowed_hosts = ["microscope.test"]
tls = {certificate = "certificate.pem", key = "key.pem"}
limits = {fluence_e_nm2 = 1e7, requests_per_second = 60, event_streams = 2}
"""


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    subprocess.run([SPARSE4D, "keys", folder / "keys"], check=True)
    openssl = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out certificate.pem"
    openssl += " -subj /CN=sparse4d -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(openssl.split(), cwd=folder, check=True, capture_output=True)
    token = (folder / "keys" / "token").read_text().strip()
    trust = ssl.create_default_context(cafile=folder / "certificate.pem")
    options = {"verify": trust, "headers": {"Authorization": f"Bearer {token}"}}
    with running_service(folder, CONFIG, replay_flags(folder), **options) as service:
        yield service
    assert token not in service.log.read_text()


def test_any_address_but_loopback_needs_keys():
    with pytest.raises(InputError, match="sparse4d keys"):
        load_keys(load_config(host="0.0.0.0"))


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example"}, 421),
        ({"Host": "127.0.0.1.rebound.example"}, 421),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ],
)
def test_another_site_can_neither_start_nor_read(replaying, headers, status):
    assert replaying.http.post("/v1/acquisitions", json={}, headers=headers).status_code == status
    assert replaying.http.get("/v1/acquisitions", headers=headers).status_code == status


def test_the_own_page_and_configured_names_may(locked):
    own = {"Origin": locked.url, "Sec-Fetch-Site": "same-origin"}
    for headers in (own, {"Host": "Microscope.test:8000"}):
        assert locked.http.get("/v1/detectors", headers=headers).status_code == 200
    assert locked.http.get("/", headers={"Sec-Fetch-Site": "cross-site"}).status_code == 200


@pytest.mark.parametrize("path", ["..", "%2e%2e", "..%2f..%2fworker.json", "%00", "a" * 300])
def test_no_request_names_a_path(replaying, path):
    for route in (f"acquisitions/{path}/frames.h5", f"plans/{path}"):
        assert replaying.http.get(f"/v1/{route}").status_code == 404


def test_no_caller_can_pose_as_a_local_driver(replaying):
    answer = replaying.http.post("/internal/drivers/simulated/claim", json={})
    assert (answer.status_code, "remote = true" in answer.json()["detail"]) == (403, True)


@pytest.mark.parametrize("authorization", ["", "Bearer wrong", "Basic abc", b"Bearer \xe9"])
def test_the_token_guards_all_but_the_page_and_health(locked, authorization):
    def status(path):
        return locked.http.get(path, headers={"Authorization": authorization}).status_code

    assert [status(path) for path in ("/v1/detectors", "/v1/acquisitions", "/metrics")] == [401] * 3
    assert [status(path) for path in ("/", "/docs", "/health")] == [200] * 3


def test_only_known_senders_reach_the_stream(locked):
    known = load_certificate(locked.data_dir.parent / "keys" / "client.key_secret")
    pushed = Pushed(locked)
    for keys in (None, zmq.curve_keypair(), known):
        pushed.socket.close()
        pushed.socket = zmq.Context.instance().socket(zmq.PUSH)
        pushed.socket.linger = 0
        if keys:
            pushed.socket.curve_serverkey = pushed.status["stream_key"].encode()
            pushed.socket.curve_publickey, pushed.socket.curve_secretkey = keys
        with pushed.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            pushed.socket.connect(pushed.status["stream"])
            if keys is not known:
                with contextlib.suppress(zmq.Again):
                    pushed.socket.sndtimeo = 100
                    pushed.send(0, frames=pushed.frames + 1)
                assert monitor.poll(20_000)
            pushed.socket.disable_monitor()
    pushed.send(0, 16)
    assert locked.wait(pushed.id)["frames"]["repeated"] == 0
    pushed.socket.close()
    assert (locked.frames(pushed.id)[1] == pushed.frames).all()


def test_the_fluence_limit(locked):
    def refusal(path="", **body):
        answer = locked.http.post(f"/v1/acquisitions{path}", json=body)
        assert answer.status_code == 422
        return answer.json()["detail"]

    # 10 pA for 0.2 ms on a quarter of the 0.02 nm pixels
    within = locked.wait(locked.start({"plan": PLAN, "reconstruction": QUICK})["id"])
    assert within["dose"]["fluence_e_nm2"] == pytest.approx(7.8e6, 0.01)
    assert "1.56e+07 e/nm², over" in refusal(plan={"scan": {"ratio": 0.5}})
    assert "1.56e+07 e/nm², over" in refusal(plan=PLAN, repeats=2)
    assert "1.56e+07 e/nm², over" in refusal(f"/{within['id']}/extend", ratio=0.25)
    assert "without an end" in refusal(plan=PLAN, repeats="until-cancelled")
    unknown = {"detector": "external", "sensor": [8, 8], "scan": {"shape": [8, 8]}}
    assert "probe_current_pa" in refusal(plan=unknown)


def test_event_streams_and_requests_are_limited_but_stop_gets_through(locked):
    pushed = Pushed(locked)
    pushed.socket.close()
    path = f"/v1/acquisitions/{pushed.id}"
    with contextlib.ExitStack() as streams:
        opened = [streams.enter_context(locked.http.stream("GET", f"{path}/events")) for _ in "abc"]
        assert [stream.status_code for stream in opened] == [200, 200, 429]
    # Sent without waiting for answers, so that the rate does not depend on this machine's speed.
    address = httpx.URL(locked.url)
    request = "GET /v1/x HTTP/1.1\r\nHost: localhost\r\nAuthorization: "
    request += f"{locked.http.headers['Authorization']}\r\n\r\n"
    trust = ssl.create_default_context(cafile=locked.data_dir.parent / "certificate.pem")
    with trust.wrap_socket(socket.socket(), server_hostname=address.host) as connection:
        connection.settimeout(30)
        connection.connect((address.host, address.port))
        connection.sendall(request.encode() * 400)
        answers = b""
        while answers.count(b"HTTP/1.1 ") < 400:
            answers += connection.recv(2**16)
    assert answers.count(b"HTTP/1.1 429") > 0 and b"retry-after: 1" in answers
    assert locked.http.post(f"{path}/cancel").status_code == 200
    until(lambda: locked.http.get(path).json().get("state") == "cancelled")
