"""Running a command for its time and memory, in a scratch home of its own."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
DEDUP = os.environ.get("DEDUP", str(PROJECT / "target/release/dedup"))


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mib: float
    output: bytes


def tree_bytes(root: Path) -> int:
    return sum(os.lstat(os.path.join(top, name)).st_size for top, _, names in os.walk(root) for name in names)


def print_table(headings: list[str], rows: list[list]) -> None:
    def cell(value) -> str:
        if isinstance(value, float):
            return f"{value:.3g}" if value < 100 else f"{value:.1f}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    for row in [headings, ["---"] * len(headings), *rows]:
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)


class Home:
    """A scratch folder in which every tool finds a repository, a password and its caches."""

    def __init__(self, parent: Path):
        self.path = Path(tempfile.mkdtemp(dir=parent))
        self.repo = self.path / "repo"
        self.cache = self.path / ".cache"
        self.env = {"PATH": os.environ["PATH"], "HOME": str(self.path), "LANG": "C.UTF-8"}
        for tool in ("DEDUP", "RESTIC", "RUSTIC", "BORG"):
            self.env[f"{tool}_PASSPHRASE" if tool == "BORG" else f"{tool}_PASSWORD"] = "compare"
            self.env[f"{tool}_REPO" if tool in ("DEDUP", "BORG") else f"{tool}_REPOSITORY"] = str(self.repo)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        shutil.rmtree(self.path)

    def run(self, *command, within: str = "", settle: bool = True) -> Cost:
        """Runs a command that must succeed. With `settle`, earlier writes reach the disk first."""
        if settle:
            os.sync()
        # A child of this interpreter would start out with the interpreter's peak memory.
        with tempfile.TemporaryFile() as output, tempfile.NamedTemporaryFile("r") as usage:
            began = time.monotonic()
            ended = subprocess.run(
                ["time", "-o", usage.name, "-f", "%U %S %M", *map(str, command)], cwd=self.path / within,
                env=self.env, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.PIPE,
            )
            seconds = time.monotonic() - began
            if ended.returncode != 0:
                sys.exit(f"{command} failed: {ended.stderr.decode(errors='replace')}")
            user, system, peak_kib = usage.read().split()
            output.seek(0)
            return Cost(seconds, float(user) + float(system), int(peak_kib) / 1024, output.read(64 << 20))

    def dedup(self, *args, **options) -> Cost:
        return self.run(DEDUP, *args, **options)

    def mirror(self, source: Path, name: str = "live") -> None:
        """Makes `name` equal to `source`, touching only the files whose content differs."""
        if (self.path / name).exists():
            self.run("rsync", "--recursive", "--links", "--perms", "--checksum", "--delete", f"{source}/", name)
        else:
            self.run("cp", "--archive", source, name)
            time.sleep(2)  # A file that is younger than a backup's start is rightly read again.

    def assert_equal(self, expected: Path, actual: Path | str) -> None:
        self.run("diff", "--recursive", "--brief", "--no-dereference", expected, actual, settle=False)
