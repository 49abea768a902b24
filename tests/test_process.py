import subprocess
import sys


def test_the_profiler_prints_its_profile():
    command = [sys.executable, "-m", "cProfile", "-m", "indexctl", "--version"]
    assert "function calls" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
