"""What only BIRD does."""

import os

import pytest

from bench import ATTACKER, DISCARDED, OWNER, TRANSIT
from netlab import bird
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


def test_bird_reads_a_guard_of_80000_records_without_standing_still(bench, p):
    records = [{"origin": 100_000 + number, "neighbors": [7]} for number in range(80_000)]
    bench.sidecar.write_path_end(records)
    bench.start()
    bench.upstream.announce(p.outside, ATTACKER, 179_999)
    bench.settle()
    assert bench.updates()[bench.customer] == []
