"""Run every benchmark, or those named, each in a process of its own.

With `--avx2`, a processor that has AVX-512 is held to AVX2.
"""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import AVX2, ROOT

if __name__ == "__main__":
    names = sys.argv[1:]
    if "--avx2" in names:
        names.remove("--avx2")
        os.environ.update(AVX2)
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    names = names or [file.stem for file in files if "\ndef main(" in file.read_text()]
    failed = []
    for name in names:
        print(f"== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
