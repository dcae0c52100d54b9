"""Run every benchmark, or those named, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

from benchmarks.harness import ROOT

if __name__ == "__main__":
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    names = sys.argv[1:] or [file.stem for file in files if "\ndef main(" in file.read_text()]
    failed = []
    for name in names:
        print(f"== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
