"""A headless Chromium that cannot reach the network."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

PROGRAM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
needs_browser = pytest.mark.skipif(PROGRAM is None, reason="no Chromium or Chrome on PATH")
_FLAGS = """
    --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync
    --disable-component-update
""".split()


def _open(page, scratch, *flags):
    command = [PROGRAM, *_FLAGS, "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={scratch}/profile", *flags]
    if os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root otherwise
    return subprocess.run([*command, page.as_uri()], capture_output=True, text=True, timeout=120, check=True).stdout


def probed(page, scratch):
    """The JSON that a page's script writes into its <pre>."""
    dom = _open(page, scratch, "--allow-file-access-from-files", "--dump-dom")
    return json.loads(html.unescape(re.search("<pre>(.+)</pre>", dom)[1]))


def printed(page, scratch):
    """A page as a PDF."""
    _open(page, scratch, "--no-pdf-header-footer", f"--print-to-pdf={scratch}/page.pdf")
    return (scratch / "page.pdf").read_bytes()
