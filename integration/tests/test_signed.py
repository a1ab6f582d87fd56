"""A path-end record is signed, published and synced, and then guards a real router."""

import json
import signal
import tomllib

import pytest

from bench import ATTACKER, OWNER, TRANSIT
from netlab import LabError, tools
from netlab.toml_writer import dumps
from netlab.waiting import eventually, wait_until

URL = "http://127.0.0.1:8324/"
FILE = "handed-over.json"


class Owner:
    """The commands of the AS that signs. It and the attacker have router keys in the RPKI."""

    def __init__(self, bench):
        self.node = bench.router.node
        self.sidecar = bench.sidecar
        keys = {}
        for name, asn in (("owner", OWNER), ("attacker", ATTACKER), ("stranger", OWNER)):
            pin = tomllib.loads(self.run("keygen", "--asn", str(asn), "--output", self.file(name)))
            keys[name] = {"asn": asn, "pubkey": pin["path_end"]["pin"][0]["public_key"]}
        bench.sidecar.rpki["bgpsec_keys"] = [keys["owner"], keys["attacker"]]
        bench.set_vrps(bench.owner_vrp)
        serve = ["path-end", "serve", "--vrps", "vrps.json", "--state-dir", "repository"]
        self.node.spawn([tools.routewarden(), *serve], "repository.log")
        wait_until(
            lambda: "serving on" in self.file("repository.log").read_text(), "the repository"
        )
        self.node.write(FILE, json.dumps({"version": 1, "signed_path_end": []}))
        bench.sidecar.policy["tables"]["path_end"] = [
            {"source": URL, "every": "1s"},
            {"source": FILE},
        ]

    def file(self, name):
        return self.node.directory / name

    def run(self, *arguments, stdin=""):
        return self.node.run([tools.routewarden(), "path-end", *arguments], stdin)

    def sign(self, neighbors, *options, key="owner"):
        record = dumps({"path_end": [{"origin": OWNER, "neighbors": neighbors}]})
        return self.run("sign", "--key", self.file(f"{key}.key"), *options, "-", stdin=record)

    def publish(self, signed):
        self.run("publish", "--to", URL, "-", stdin=signed)

    def refusals(self):
        alarms = self.sidecar.status()["alarms"]
        return " ".join(each["message"] for each in alarms if each["kind"] == "record-refused")


def test_a_published_record_stops_a_next_as_attack_and_nothing_bad_replaces_it(bench, p):
    owner = Owner(bench)
    bench.start()
    bench.upstream.announce(p.cover, TRANSIT, OWNER)
    bench.peer.announce(p.cover, ATTACKER, OWNER)
    bench.expect_way(p.rest, bench.peer)

    owner.publish(owner.sign([TRANSIT]))
    bench.expect_way(p.rest, bench.upstream)
    replay = owner.sign([ATTACKER])
    owner.publish(replay)
    bench.expect_way(p.rest, bench.peer)
    owner.publish(owner.sign([TRANSIT]))
    bench.expect_way(p.rest, bench.upstream)
    bench.sidecar.stop(signal.SIGKILL)
    bench.start_sidecar()

    for signed, reason in [
        (owner.sign([ATTACKER], key="stranger"), "is unknown"),
        (owner.sign([ATTACKER], key="attacker"), "belongs to another AS"),
        (owner.sign([4000000007]).replace("4000000007", str(ATTACKER)), "altered"),
        (replay, "replay"),
        (owner.sign([ATTACKER], "--at", "2020-01-01T00:00:00Z"), "expired"),
    ]:
        with pytest.raises(LabError, match=reason):
            owner.publish(signed)
        # A sidecar trusts no repository, so it must refuse the record by itself too.
        bench.sidecar.write(FILE, signed)
        eventually(lambda reason=reason: reason in owner.refusals(), True)
        bench.expect_way(p.rest, bench.upstream)

    owner.run("withdraw", "--asn", str(OWNER), "--key", owner.file("owner.key"), "--to", URL)
    bench.expect_way(p.rest, bench.peer)


def test_a_draft_has_every_neighbour_of_the_router_even_one_that_is_unlisted_or_down(bench):
    bench.backup.entry.settings = None
    bench.add_internal()
    bench.start()
    bench.backup.disconnect()
    command = [tools.routewarden(), "path-end", "draft", "--config", bench.sidecar.policy_file]
    draft = bench.router.node.run(command)
    (record,) = tomllib.loads(draft)["path_end"]
    assert record["neighbors"] == [64496, 64497, 64498, 64499]
    assert "rejects nothing" in bench.router.node.run([*command, "--record", "-"], draft)
    with pytest.raises(LabError, match="would reject 1"):
        bench.router.node.run([*command, "--record", "-"], draft.replace("64497,", ""))


def test_openssl_accepts_the_certificate_request(network):
    node = network.add_node("owner")
    name = node.directory / "key"
    node.run([tools.routewarden(), "path-end", "keygen", "--asn", "64501", "--output", name])
    text = node.run(["openssl", "req", "-verify", "-text", "-pubkey", "-in", f"{name}.csr"])
    for part in ("ROUTER-0000FBF5", "prime256v1", "ecdsa-with-SHA256"):
        assert part in text
    assert "1.3.6.1.5.5.7.3.30" in text or "BGPsec Router" in text
    assert name.with_suffix(".pub").read_text() in text
