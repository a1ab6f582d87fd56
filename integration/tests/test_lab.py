"""The lab command itself: its output, its verdict, and what it leaves behind."""

import json
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from netlab import tools
from netlab.waiting import eventually, wait_until

pytestmark = pytest.mark.scenario

HIJACK = {
    "name": "tiny",
    "provider_customer": [[3, 1], [3, 2]],
    "peers": [],
    "policies": {},
    "roas": [],
    "announcements": [
        {"from": 1, "prefix": "198.18.0.0/16", "as_path": [1]},
        {"from": 2, "prefix": "198.18.3.0/24", "as_path": [2]},
    ],
    "victim": 1,
    "attacker": 2,
    "probe": "198.18.3.1",
}


@pytest.fixture
def lab(directory, speaker):
    def start(*scenarios):
        file = directory / "scenarios.jsonl"
        file.write_text("".join(json.dumps(each) + "\n" for each in scenarios))
        command = [tools.ROOT / "integration/lab", "run", file, "--speaker", speaker.kind]
        return subprocess.Popen(
            [*command, "--format", "json"],
            env=os.environ | {"TMPDIR": str(directory)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start


def processes_in(directory):
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            if link.readlink().is_relative_to(directory):
                found.append(link.parent.name)
    return found


def test_a_wrong_expectation_fails_keeps_the_logs_and_changes_no_outcome(lab, directory):
    wrong = HIJACK | {"name": "wrong", "expected": {"3": "victim"}}
    process = lab(HIJACK, wrong)
    out, errors = process.communicate(timeout=180)
    outcomes = {"1": "victim", "2": "attacker", "3": "attacker"}
    assert [json.loads(line) for line in out.splitlines()] == [
        {"name": "tiny", "outcomes": outcomes},
        {"name": "wrong", "outcomes": outcomes},
    ]
    assert process.returncode == 1
    assert "wrong: AS3: attacker, expected victim" in errors
    (kept,) = directory.glob("rw-lab-*/*")
    assert str(kept) in errors
    assert list(kept.glob("as3/*.log"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_an_interrupted_lab_leaves_no_process(lab, directory, number):
    process = lab(HIJACK)
    wait_until(lambda: len(processes_in(directory)) >= 3, "the routers to start")
    process.send_signal(number)
    process.communicate(timeout=30)
    assert process.returncode != 0
    eventually(lambda: processes_in(directory), [])
    if number != signal.SIGKILL:
        assert list(directory.glob("rw-lab-*")) == []


def test_a_bad_scenario_is_refused_with_its_line(lab):
    process = lab(HIJACK, HIJACK | {"policies": {"3": "rovpp-v9"}})
    out, errors = process.communicate(timeout=30)
    assert (process.returncode, out) == (1, "")
    assert 'scenarios.jsonl:2: unknown policy "rovpp-v9"' in errors
