"""What only BIRD does."""

import os
import subprocess
import time

import pytest

from bench import ATTACKER, DISCARDED, OWNER, TRANSIT
from netlab import bird, bird_config, tools
from netlab.waiting import eventually


@pytest.fixture(autouse=True)
def only_bird(speaker):
    if speaker is not bird.Bird:
        pytest.skip("concerns BIRD only")


def rewrite_unnoticed(file, text):
    """Keeps the file's time, so that only BIRD's parser finds the change."""
    before = file.stat()
    file.write_text(text)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_filter_that_bird_refuses_leaves_the_old_one_in_force(bench, p):
    old = {"origin": OWNER, "neighbors": [TRANSIT]}
    bench.sidecar.write_path_end([old])
    bench.start()
    guard = bench.router.guard()
    file = bench.router.node.directory / bird.CONFIG
    good = file.read_text()
    rewrite_unnoticed(file, good + "define broken = no_such_symbol + ;\n")

    bench.sidecar.write_path_end([old, {"origin": 9, "neighbors": [TRANSIT]}])
    bench.expect_alarm("guard-refused")
    eventually(bench.router.guard, guard)
    bench.upstream.announce(p.cover, ATTACKER, OWNER)
    bench.upstream.announce(p.outside, TRANSIT)
    eventually(lambda: bench.holders(p.outside), {bench.customer})
    eventually(bench.rejected, {p.cover})
    assert bench.hearers(p.cover) == set()

    rewrite_unnoticed(file, good)
    bench.expect_alarm("guard-refused", raised=False)
    eventually(lambda: bench.router.guard() != guard, True)
    bench.upstream.announce(p.sibling, ATTACKER, 9)
    bench.settle()
    assert bench.hearers(p.cover) == bench.hearers(p.sibling) == set()


def test_holes_come_and_go_while_the_guard_logs_what_it_refuses(bench, p):
    bench.sidecar.entries[bench.router] = {"log_refused": True}
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.upstream.withdraw(p.hole)
    bench.expect_way(p.hole, bench.upstream)
    logged = f"routewarden refuses {p.hole}" in (bench.router.node.directory / bird.LOG).read_text()
    assert logged == bench.router.version().startswith("2.")


def start_logging_commands(bench):
    bench.router.config_text = "debug commands 2;\n" + bird_config.render(bench.router, True, {})
    bench.start()
    log = bench.router.node.directory / bird.LOG
    return lambda text: " ".join(log.read_text().split()).count(text)


@pytest.mark.parametrize("add_path", [False, True])
def test_a_hijack_and_its_end_are_overheard_and_looked_up(bench, p, add_path):
    bench.upstream.entry.add_path = add_path
    asked = start_logging_commands(bench)
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    assert (before := asked(f"show route {p.hole} filtered filter")) > 0
    bench.upstream.withdraw(p.hole)
    bench.expect_way(p.hole, bench.upstream)
    assert asked(f"show route {p.hole} filtered filter") > before
    assert "overhear" not in bench.sidecar.command("doctor")


def test_each_of_many_covers_has_the_routers_own_choice_and_its_whole_path(bench):
    """Our feed does not show the preference, so the guess at the best route is wrong."""
    text, call = bird_config.render(bench.router, True, {}), f"rw_import({bench.backup.asn});"
    bench.router.config_text = text.replace(call, f"{call} preference = 105;")
    bench.start_router()
    covers, holes = ([f"10.0.{2 * at}.0/{length}" for at in range(120)] for length in (23, 24))
    for count, some in ((1, covers[::2]), (130, covers[1::2])):
        transits = range(4_210_000_000, 4_210_000_000 + count)
        bench.upstream.announce(some, *transits, OWNER)
        bench.backup.announce(some, *transits, TRANSIT, OWNER)
    bench.backup.announce(holes, ATTACKER)
    eventually(lambda: bench.holders(holes[-1]) >= {bench.customer}, True)
    bench.start_sidecar()
    eventually(
        lambda: {it["prefix"] for it in bench.sidecar.overrides() if it["kind"] == "detour"},
        set(holes),
    )
    for hole in holes[-2:]:
        bench.expect_way(hole, bench.upstream)


@pytest.mark.parametrize("count", [150, 1500], ids=["sets", "region"])
def test_the_ages_of_many_routes_outlast_the_first_guard(bench, p, count):
    bench.sidecar.policy["rovpp"] = {"discard_for": "12s"}
    bench.router.config_text = "debug commands 2;\n" + bird_config.render(bench.router, True, {})
    bench.start_router()
    old = [f"10.0.{at // 8}.{at % 8 * 32}/27" for at in range(count)]
    bench.upstream.announce(p.cover, OWNER)
    for start in range(0, count, 500):
        bench.upstream.announce(old[start : start + 500], ATTACKER)
    eventually(lambda: bench.customer in bench.holders(old[-1]), True)
    time.sleep(14)
    bench.upstream.announce(p.rest, ATTACKER + 1)
    bench.start_sidecar()
    bench.expect_way(p.rest, DISCARDED)
    assert {it["prefix"] for it in bench.sidecar.overrides() if it["kind"] == "discard"} == {p.rest}
    log = (bench.router.node.directory / bird.LOG).read_text()
    assert ("show route in" in log) != bench.router.version().startswith("2.")


def test_without_the_tap_listings_find_a_hijack_and_doctor_says_what_is_lost(bench, p):
    bench.sidecar.entries[bench.router] = {"tap": False}
    asked = start_logging_commands(bench)
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    assert asked(f"show route {p.hole} filtered filter") == 0
    assert "`tap` is off" in bench.sidecar.command("doctor")
    bench.sidecar.stop()
    bench.sidecar.entries[bench.router] = {}
    bench.sidecar.write_policy()
    without = ["setpriv", "--bounding-set=-net_raw", tools.routewarden()]
    with bench.router.node.entered():
        done = subprocess.run(
            [*without, "doctor", "--config", bench.sidecar.policy_file], capture_output=True
        )
    assert (done.returncode, b"CAP_NET_RAW" in done.stdout) == (0, True)


@pytest.mark.parametrize("mode", ["enforce", "monitor"])
def test_of_very_many_refused_routes_only_the_bad_ones_are_kept(bench, p, mode):
    bench.sidecar.policy["mode"] = mode
    bench.upstream.entry.refuses_even_origins = True
    bench.start_router()
    bench.upstream.announce(p.cover, OWNER)
    bench.upstream.announce(p.hole, 666)
    for high in range(200):
        prefix = "20.{}.{}.0/24" if bench.upstream.family == 4 else "2001:db9:{}:{}::/64"
        bench.upstream.announce([prefix.format(high, low) for low in range(256)], 8)
    eventually(
        lambda: "51201 filtered" in " ".join(bench.router.client("show protocols all")), True
    )
    bench.start_sidecar()
    bench.upstream.announce(p.more_holes[0], 666)
    eventually(bench.rejected, {p.hole, p.more_holes[0]})
    if bench.router.version().startswith(("3.0.", "3.1.")):
        pytest.skip("this BIRD sends us its filtered routes as if it had accepted them")
    assert bench.sidecar.status()["routers"][0]["routes"] == 3


def test_a_route_comes_back_each_time_that_the_last_record_goes(bench, p):
    """That removes a protocol, so BIRD 3 gives the neighbours their new filters a moment later."""
    bench.sidecar.write_path_end([])
    bench.start()
    bench.upstream.announce(p.cover, TRANSIT, OWNER)
    bench.peer.announce(p.cover, ATTACKER, OWNER)
    for _ in range(12):
        bench.sidecar.write_path_end([{"origin": OWNER, "neighbors": [TRANSIT]}])
        bench.expect_way(p.rest, bench.upstream)
        bench.sidecar.write_path_end([])
        bench.expect_way(p.rest, bench.peer)


def test_bird_reads_a_guard_of_80000_records_without_standing_still(bench, p):
    records = [{"origin": 100_000 + number, "neighbors": [7]} for number in range(80_000)]
    bench.sidecar.write_path_end(records)
    bench.start()
    bench.upstream.announce(p.outside, ATTACKER, 179_999)
    bench.settle()
    assert bench.updates()[bench.customer] == []
