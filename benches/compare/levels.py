"""Each level beside the standalone compressors, on one thread."""

import json
import re
from pathlib import Path

from common import Home, print_table
from workloads import days, samples

FILTERS = {
    "compress": ["compress", "-c"], "gzip -6": ["gzip", "-c"], "bzip2": ["bzip2", "-c"],
    "bzip3": ["bzip3", "-c"], "xz -9": ["xz", "-9", "-T1", "-c"],
}


def own(home: Home, sample: Path, level: str) -> tuple:
    # zstd's benchmark reports its best pass, so the quick levels get several too.
    passes = [sample] * (15 if level in ("fast", "default") else 1)
    runs = json.loads(home.dedup("benchmark", "--json", "--compression", level, *passes).output)
    return runs[0]["compressed_bytes"], *(min(run[f"{way}_seconds"] for run in runs) for way in ("encode", "decode"))


def zstd(home: Home, sample: Path, level: int) -> tuple:
    report = home.run("zstd", "-q", f"-b{level}", "-i1", sample).output.decode()
    size, *speeds = re.search(r"(\d+) \([\d.]+\) +([\d.]+) MB/s +([\d.]+) MB/s", report).groups()
    return int(size), *(sample.stat().st_size / 1e6 / float(speed) for speed in speeds)


def archived(home: Home, archive: str, *command) -> tuple:
    seconds = home.run(*command).seconds
    size = (home.path / archive).stat().st_size
    (home.path / archive).unlink()
    return size, seconds, None


def measure(home: Home, sample: Path) -> dict:
    figures = {f"dedup {level}": own(home, sample, level) for level in ("fast", "default", "strong", "max")}
    figures |= {f"zstd -{level}": zstd(home, sample, level) for level in (1, 3)}
    for name, command in FILTERS.items():
        for_code = ["--x86", "--lzma2=preset=9"] if (name, sample.name) == ("xz -9", "exe") else []
        cost = home.run(*command, *for_code, sample)
        figures[name] = len(cost.output), cost.seconds, None
    figures["7-Zip PPMd"] = archived(home, "a.7z", "7z", "a", "-mmt=1", "-m0=PPMd:o=10:mem=256m", "a.7z", sample)
    figures["zpaq -m5"] = archived(home, "a.zpaq", "zpaq", "add", "a.zpaq", sample, "-m5", "-threads", "1")
    return figures


def levels(data: Path) -> None:
    with Home(data) as home:
        results = {sample: measure(home, sample) for sample in samples(data)}

    def cell(sample: Path, name: str) -> str:
        size, *times = results[sample][name]
        speeds = [sample.stat().st_size / 1e6 / seconds for seconds in times if seconds]
        return f"{size:,} ({', '.join(f'{speed:.0f}' if speed >= 100 else f'{speed:.3g}' for speed in speeds)})"

    names = next(iter(results.values()))
    print_table(["", *(sample.name for sample in results)], [[name, *(cell(sample, name) for sample in results)] for name in names])


def one_file(data: Path) -> None:
    """What larger, slower blocks cost someone who wants one small file back."""
    folder = days(data, "source")[0] / "net"
    rows = []
    for level in ("none", "fast", "default", "strong", "max"):
        with Home(data) as home:
            home.dedup("init")
            backup = home.dedup("backup", folder, "--compression", level)
            rows.append([level, home.dedup("cat", f"latest:{folder}/core/sock.c").seconds, round(backup.peak_mib)])
    print_table(["level", "one file back, s", "the backup's peak MiB"], rows)
