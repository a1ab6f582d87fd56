"""Finds the programs and the data that the lab uses, and builds or fetches missing programs.

BIRD and FRR of a named Debian suite are installed in a root that debootstrap makes under
`target/tools/roots/`. They run through that root's own loader, with no chroot. Root owns those
files, so `cargo clean` needs root too.
"""

import json
import os
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

from . import LabError

ROOT = Path(__file__).resolve().parents[2]
SCENARIOS = ROOT / "integration/scenarios"
VENV = ROOT / "target/venv"
TOOLS = ROOT / "target/tools"
SUITES = ("bookworm", "trixie", "trixie-bird3", "sid")
#: FRR comes first, as OpenBGPD has a bgpd too.
PROGRAM_FOLDERS = ("usr/lib/frr", "usr/bin", "usr/sbin")

_benchmarks: dict[str, str] = {}


class UnavailableError(LabError):
    """The daemon that was asked for cannot be had on this machine."""


def shared() -> Path:
    """The folder of outside data and scenarios. It may not exist."""
    return Path(os.environ.get("LAB_SHARED") or ROOT.parent / "shared")


def routewarden() -> Path:
    return Path(os.environ.get("ROUTEWARDEN") or ROOT / "target/debug/routewarden")


def daemon(program: str) -> Path:
    """The file of a fetched program. Unless it is written in Go, run it by `command`."""
    # Clients such as rtrdump come from this machine's release, whatever the suite.
    for tree in [*_trees(), TOOLS / "host"]:
        if found := _find_in(tree, program):
            return Path(found)
    raise UnavailableError(f"{program} is not in {TOOLS}")


def has(program: str) -> bool:
    """Whether the chosen suite has the program."""
    return any(_find_in(tree, program) for tree in _trees())


def command(program: str, mounted_at: Path = TOOLS) -> list[str | Path]:
    """Runs a fetched program with its libraries, where `TOOLS` is seen at `mounted_at`."""

    def seen(path: Path) -> Path:
        return mounted_at / path.relative_to(TOOLS)

    file = daemon(program)
    on_host = file.is_relative_to(TOOLS / "host")
    libraries = _libraries(TOOLS / "host" if on_host else _trees()[-1])
    search = f"{seen(libraries)}:{seen(libraries / 'frr')}"
    if on_host:
        return ["env", f"LD_LIBRARY_PATH={search}", seen(file)]
    return [seen(next(libraries.glob("ld-linux*"))), "--library-path", search, seen(file)]


def _version(program: str) -> str:
    """That of the chosen suite, without starting a router."""
    done = subprocess.run([*command(program), "--version"], capture_output=True, text=True)
    return (done.stdout + done.stderr).splitlines()[0].split()[-1]


def bird_version() -> str:
    return _version("bird")


def frr_version() -> str:
    return _version("bgpd")


def packaged(path: str, mounted_at: Path = TOOLS) -> Path:
    """A file that came with BIRD or FRR."""
    return mounted_at / _trees()[-1].relative_to(TOOLS) / path


def frr_modules(mounted_at: Path) -> Path:
    return mounted_at / _libraries(_trees()[-1]).relative_to(TOOLS) / "frr/modules"


def prepare(kinds: Iterable[str], *needs: str, release: bool = False) -> None:
    """Fetches those daemons. Call this outside the sandbox, which has no network."""
    os.environ["PATH"] += f":/usr/sbin:/sbin:{Path.home()}/.cargo/bin"
    suite = os.environ.get("LAB_SUITE")
    if suite and suite not in SUITES:
        raise LabError(f'LAB_SUITE is "{suite}"; it may be one of {", ".join(SUITES)}')
    wanted = sorted(set(kinds))
    given = os.environ.get("ROUTEWARDEN")
    needs += ("lab", *(f"{kind}:{suite}" if suite else kind for kind in wanted))
    needs += () if given else ("build",)
    if subprocess.run([ROOT / "integration/tools", *needs]).returncode != 0:
        raise LabError("could not fetch what the lab needs")
    for kind in wanted:
        if not has("bgpd" if kind == "frr" else kind):
            raise UnavailableError(f"{kind} from Debian {suite} cannot be had on this machine")
    binary = shutil.which(given) if given else _build("--bin=routewarden", *["--release"] * release)
    if not binary:
        raise LabError(f'ROUTEWARDEN is "{given}", which is not a program')
    os.environ["ROUTEWARDEN"] = os.path.abspath(binary)


def build_benchmarks() -> None:
    for name in ("lookup", "engine"):
        _benchmarks[name] = _build("--release", "--package=routewarden-core", f"--bench={name}")
    # The workspace's features, so that nothing is compiled again.
    _benchmarks["repository"] = _build("--release", "--workspace", "--bench=repository")


def benchmark(name: str) -> str:
    """A program of a crate's `benches`, after `build_benchmarks`."""
    return _benchmarks[name]


def _trees() -> list[Path]:
    """Where the chosen suite's programs are, in the order of search. The last has the libraries."""
    if not (suite := os.environ.get("LAB_SUITE")):
        return [TOOLS / "host"]
    release = suite.partition("-")[0]
    return [TOOLS / suite, TOOLS / release, TOOLS / "roots" / release]


def _find_in(tree: Path, program: str) -> str | None:
    return shutil.which(program, path=":".join(str(tree / each) for each in PROGRAM_FOLDERS))


def _libraries(tree: Path) -> Path:
    return next(tree.glob("usr/lib/*-linux-gnu*"), tree / "usr/lib")


def _build(*options: str) -> str:
    command = ["cargo", "build", *options, "--message-format=json-render-diagnostics"]
    built = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if built.returncode != 0:
        raise LabError("could not build routewarden")
    messages = map(json.loads, built.stdout.splitlines())
    wanted = options[-1].partition("=")[2] if "=" in options[-1] else "routewarden"
    programs = (each for each in messages if each.get("executable"))
    return str(next(each["executable"] for each in programs if each["target"]["name"] == wanted))
