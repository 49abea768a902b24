"""Times the import of a large companyfacts.zip, and measures its memory: sec_archive.py SMALL_ZIP [COPIES]

The archive is made of copies of SMALL_ZIP's companies, each under a CIK of its own. Exits 1 above 1 GB. Linux only.
"""

import copy
import json
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from itertools import cycle
from pathlib import Path

LIMIT_MB = 1000


def compressed(raw: bytes, entry: zipfile.ZipInfo) -> bytes:
    """An entry's bytes as stored. They follow a header of 30 bytes, whose last four give the lengths of two fields."""
    start = entry.header_offset + 30
    start += int.from_bytes(raw[start - 4 : start - 2], "little") + int.from_bytes(raw[start - 2 : start], "little")
    return raw[start : start + entry.compress_size]


def write_copies(source: Path, target: Path, copies: int) -> int:
    """Return the expanded size. Entries are copied as they are stored, as compressing them again takes minutes."""
    raw = source.read_bytes()
    with zipfile.ZipFile(source) as small, zipfile.ZipFile(target, "w") as large:
        for cik, original in zip(range(1, copies + 1), cycle(small.infolist())):
            entry = copy.copy(original)
            entry.filename, entry.header_offset = f"CIK{cik:010d}.json", large.fp.tell()
            large.fp.write(entry.FileHeader() + compressed(raw, original))
            large.filelist.append(entry)
        large.start_dir = large.fp.tell()
        return sum(entry.file_size for entry in large.filelist)


def run_import(folder: Path, *arguments: str) -> dict:
    command = [sys.executable, "-m", "indexctl", "import", *arguments, "--json"]
    return json.loads(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    source, copies = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 2000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        expanded = write_copies(source, folder / "companyfacts.zip", copies)
        listed = [[cik, f"Company {cik}", f"T{cik}", "NYSE"] for cik in range(1, copies + 1)]
        tickers = {"fields": ["cik", "name", "ticker", "exchange"], "data": listed}
        (folder / "tickers.json").write_text(json.dumps(tickers))
        run_import(folder, "tickers.json", "--table", "securities")
        started = time.perf_counter()
        rows = run_import(folder, "companyfacts.zip", "--table", "fundamentals")["rows"]
        seconds = time.perf_counter() - started
        size = (folder / "companyfacts.zip").stat().st_size
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_mb = usage.ru_maxrss * 1024 / 1e6
    print(f"{copies:,} companies, {size / 1e6:,.0f} MB zipped, {expanded / 1e9:.1f} GB expanded, {rows:,} rows")
    print(f"{seconds:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU, {peak_mb:.0f} MB at the peak")
    sys.exit(peak_mb > LIMIT_MB)


if __name__ == "__main__":
    main()
