"""Redraw the README's pictures from the sample market. It needs Chromium or Chrome on PATH."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
COMMANDS = (
    "sample data",
    "rebalance --index zacks-smallcap --asof 2023-12-29",
    "rebalance --index zacks-smallcap --asof 2024-03-29",
    "factsheet --index top-100 --asof 2024-12-31 --output factsheet.html",
)
# Each picture's page, and the size of the window in which it is shown.
PICTURES = {
    "report.png": ("out/zacks-smallcap/2024-03-28/report.html", "1120,736"),
    "factsheet.png": ("factsheet.html", "1648,1084"),
}


def main() -> None:
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        sys.exit("No Chromium or Chrome is on PATH. Install one to draw the pictures.")
    # A user's own data and output folders must stay out of the pictures, and untouched.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("INDEXCTL_")}
    flags = ["--headless", "--hide-scrollbars", "--disable-lcd-text", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags.append("--force-device-scale-factor=0.7")  # to keep the files small
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    with tempfile.TemporaryDirectory() as folder:
        for line in COMMANDS:
            subprocess.run([sys.executable, "-m", "indexctl", *line.split()], cwd=folder, env=environment, check=True)
        for name, (page, size) in PICTURES.items():
            own = [f"--user-data-dir={folder}/profile", f"--window-size={size}", f"--screenshot={DOCS / name}"]
            subprocess.run([browser, *flags, *own, Path(folder, page).as_uri()], check=True, capture_output=True)


if __name__ == "__main__":
    main()
