import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from dask_sketch.features.design import draw_radii
from dask_sketch.features.operators import Operator


def written_out(operator):
    """The matrix, in float64, from the definition of each block."""
    blocks = []
    for index, entries in enumerate(operator.entries.astype(float)):
        block = entries
        if operator.name != "dense":
            block = np.eye(operator.width)[: operator.inputs]
            for stage, diagonal in enumerate(entries):
                if stage == 1 and operator.name == "fastfood":
                    block = block[:, operator.shuffle[index]]
                block = (block * diagonal) @ scipy.linalg.hadamard(operator.width)
        blocks.append(block)
    return np.hstack(blocks)[:, : operator.size] * operator.gains


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "r3", "gr2", "fastfood"])
@pytest.mark.parametrize("inputs", [1, 3, 16, 20, 64, 100, 300, 1024])
def test_fast_products_agree_with_the_definition(name, inputs, rng):
    operator = Operator.draw(name, inputs, rng.uniform(1, 2, 2 * inputs + 37), rng)
    expected = written_out(operator)
    np.testing.assert_allclose(operator.matrix(), expected, atol=1e-5)
    rows, weights = rng.normal(size=(7, inputs)), rng.normal(size=(3, operator.size))
    np.testing.assert_allclose(operator.apply(rows), rows @ expected, atol=1e-4)
    np.testing.assert_allclose(operator.adjoint(weights), weights @ expected.T, atol=1e-4)


@pytest.mark.parametrize("name", ["dense", "r3", "gr2", "fastfood"])
@pytest.mark.parametrize(("inputs", "tolerance"), [(10, 1e-5), (64, 1e-5), (200, 0.2)])
def test_columns_have_the_asked_lengths(name, inputs, tolerance, rng):
    radii = rng.uniform(1, 2, 500)
    lengths = np.linalg.norm(Operator.draw(name, inputs, radii, rng).matrix(), axis=0)
    np.testing.assert_allclose(lengths, radii, rtol=tolerance)


def test_an_operator_whose_arrays_disagree_never_reaches_a_kernel(rng):
    good = Operator.draw("fastfood", 20, np.ones(64), rng)
    with pytest.raises(ValueError, match="do not describe"):
        Operator("fastfood", 20, good.entries[:1], good.gains, good.shuffle)
    with pytest.raises(ValueError, match="do not describe"):
        Operator("fastfood", 20, good.entries, good.gains, good.shuffle + 5)


def test_radii_follow_their_distributions(rng):
    band = (0.5, 8.0)
    gaussian = draw_radii("gaussian", 20_000, 6, band, rng)
    assert scipy.stats.kstest(gaussian * np.sqrt(6) / 2, scipy.stats.chi(6).cdf).pvalue > 0.01
    spread = draw_radii("multiscale", 20_000, 6, band, rng)
    assert scipy.stats.kstest(spread, scipy.stats.loguniform(*band).cdf).pvalue > 0.01
    adapted = draw_radii("adapted", 20_000, 6, band, rng)
    assert np.sqrt(np.mean(adapted**2)) == pytest.approx(2, rel=0.01)
