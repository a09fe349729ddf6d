"""Downloads, against a server on this machine."""

import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from conftest import PREY
from typer.testing import CliRunner

import overlap
from overlap.cli import app
from overlap.survey import fetch
from overlap.survey.simulation import as_exchange, simulate_survey

SURVEY = simulate_survey(PREY, [2020], 10)
HH, HL = (
    "RecordType" + block
    for block in as_exchange(SURVEY, {"cod": (126436, 30)}).split("RecordType")[1:]
)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("DATRASDataTable.csv", text)
    return buffer.getvalue()


@pytest.fixture
def service(monkeypatch):
    """Answers with whatever is queued in `script`, and then properly."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            reply = (
                server.script.pop(0) if server.script else zipped(HH if "=HH" in self.path else HL)
            )
            if reply == "stall":
                threading.Event().wait(0.6)
            elif isinstance(reply, int):
                self.send_error(reply)
            else:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(reply)

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.script = [], []
    monkeypatch.setenv("OVERLAP_DATRAS_URL", f"http://127.0.0.1:{server.server_port}/api")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fetch, "_PAUSE_SECONDS", 0)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def command(folder, *more):
    return CliRunner().invoke(
        app, ["fetch", "NS-IBTS", "--years", "2020", "--quarters", "1", "--out", str(folder), *more]
    )


def test_the_request_is_that_of_icesdatras_and_the_files_read(service, tmp_path):
    assert command(tmp_path).exit_code == 0
    assert service.requests == [
        f"/api?recordtype={kind}&survey=NS-IBTS&year=2020&quarter=1" for kind in ("HH", "HL")
    ]
    assert overlap.read_survey(tmp_path / "*.zip", ["cod"]).table["cod"].tolist() == pytest.approx(
        SURVEY["cod"].tolist(), abs=0.01
    )


def test_files_are_a_cache_until_refreshed(service, tmp_path):
    for more, requests in (((), 2), ((), 2), (("--refresh",), 4)):
        command(tmp_path, *more)
        assert len(service.requests) == requests


def test_passing_faults_are_retried(service, tmp_path):
    service.script += [503, "stall", zipped(HH)[:100]]
    assert len(overlap.fetch_datras("NS-IBTS", [2020], [1], tmp_path, timeout_s=0.4)) == 2
    assert len(service.requests) == 5


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (
            [b"<html><h1>Runtime Error</h1></html>"] * 4,
            "4 tries: the reply is a page, not a zip ('Runtime Error')",
        ),
        ([404], "1 tries: HTTP 404"),
        ([b"", zipped(HL.split("\n")[0])], "ICES has no records of 'NS-IBTS'"),
    ],
)
def test_lasting_faults_are_named_and_nothing_is_saved(service, tmp_path, script, message):
    service.script += script
    result = command(tmp_path)
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.stderr


def test_an_empty_quarter_is_skipped_aloud(service, tmp_path):
    service.script += [b"", b""]
    result = command(tmp_path, "--quarters", "2,3")
    assert "no records of NS-IBTS for 2020 Q2 HH, 2020 Q2 HL" in result.stderr
    assert len(list(tmp_path.iterdir())) == 2


def test_bad_arguments_and_strangers_files_stop_it_before_any_request(service, tmp_path):
    (tmp_path / "NS-IBTS_2020_Q1_HH.zip").write_text("mine")
    for more, message in (
        (("--refresh",), "not a DATRAS download"),
        (("--years", "2024-2015"), "rising ranges"),
        (("--quarters", "5"), "some of 1, 2, 3 and 4"),
    ):
        assert message in command(tmp_path, *more).stderr
    assert not service.requests
