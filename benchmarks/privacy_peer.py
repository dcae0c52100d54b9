"""diffprivlib, which needs an older scikit-learn, run in a virtual environment of its own."""

import json
import subprocess
import tempfile
import venv
from pathlib import Path

import numpy as np

from benchmarks.harness import WORK

_HOME = WORK / "diffprivlib"
_PACKAGES = "diffprivlib==0.6.6", "scikit-learn<1.8"
_SCRIPT = """
import json, sys
import numpy as np
from diffprivlib import models

given, (name, k, epsilons, seeds) = np.load(sys.argv[1]), json.loads(sys.argv[2])
rows, bounds = given["rows"], tuple(given["bounds"])
for epsilon in epsilons:
    for seed in range(seeds):
        terms = {"epsilon": epsilon, "bounds": bounds, "random_state": seed}
        if name == "KMeans":
            found = models.KMeans(k, **terms).fit(rows).cluster_centers_
        else:
            model = models.PCA(k, data_norm=float(given["norm"]), centered=True, **terms)
            found = model.fit(rows).components_
        print(json.dumps(found.tolist()), flush=True)
"""


def python() -> Path:
    """The environment's interpreter. It is installed on first use."""
    interpreter, ready = _HOME / "bin" / "python", _HOME / "ready"
    if not ready.exists():
        venv.create(_HOME, with_pip=True, clear=True)
        subprocess.run([interpreter, "-m", "pip", "install", "--quiet", *_PACKAGES], check=True)
        ready.touch()
    return interpreter


def fit(
    name: str,
    rows: np.ndarray,
    k: int,
    bounds: tuple[np.ndarray, np.ndarray],
    epsilons: tuple[float, ...],
    seeds: int,
    *,
    norm: float = 0.0,
    timeout: float | None = None,
) -> list[np.ndarray]:
    """Centres or components for each ε and then each seed: those that were found in time."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npz"
        np.savez(path, rows=rows, bounds=bounds, norm=norm)
        command = [python(), "-c", _SCRIPT, path, json.dumps([name, k, epsilons, seeds])]
        try:
            output = subprocess.check_output(command, timeout=timeout)
        except subprocess.TimeoutExpired as late:
            output = late.output or b""
    return [np.array(json.loads(line)) for line in output.split(b"\n")[:-1]]
