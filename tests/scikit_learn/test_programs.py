"""Programs that were written for scikit-learn give the same answers with the import changed."""

import inspect
import re

import numpy as np
import pytest

import dask_sketch as dsk
from tests.scikit_learn import programs

NAMES = [
    name
    for name, function in inspect.getmembers(programs, inspect.isfunction)
    if function.__module__ == programs.__name__
]
IMPORT = r"^from sklearn\.\w+ import (KMeans|PCA|GaussianMixture)$"


@pytest.fixture(scope="module")
def changed():
    source = re.sub(IMPORT, r"from dask_sketch import \1", inspect.getsource(programs), flags=re.M)
    names = {}
    exec(compile(source, programs.__file__, "exec"), names)
    assert all(names[key] is getattr(dsk, key) for key in ("KMeans", "PCA", "GaussianMixture"))
    return names


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dask_sketch.SketchWarning")
@pytest.mark.parametrize("name", NAMES)
def test_only_the_import_changes(changed, name):
    ours, theirs = changed[name](), getattr(programs, name)()
    # PCA has one answer. The others stop near an optimum, from other starts.
    tolerance = 1e-5 if "PCA" in getattr(programs, name).__code__.co_names else 0.01
    for key, expected in theirs.items():
        if np.asarray(expected).dtype.kind == "f":
            np.testing.assert_allclose(
                ours[key], expected, tolerance, tolerance / 1000 + 1e-5, err_msg=key
            )
        else:
            assert ours[key] == expected, key
