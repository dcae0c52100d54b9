import copy
import itertools
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from dp_accounting import get_sigma_gaussian
from scipy.special import expit
from sklearn.base import clone

import dask_sketch as dsk
from dask_sketch.core.receipt import Unit
from tests.privacy.checks import adaptive_delta, gaussian_delta, mixed_releases, true_epsilon

FEATURES = dsk.plan(100, 2, 1, 1.0, size=16).features(norm=5, random_state=0)
ROWS = np.random.default_rng(0).normal(size=(100, 2))

# Charges until it is refused, and prints a line after each charge.
SPENDER = """
import sys, uuid
from dask_sketch.core.receipt import Unit
from dask_sketch.privacy.accounting import Cost
from dask_sketch.privacy.ledger import BudgetExceeded, Ledger
ledger = Ledger(sys.argv[1], float(sys.argv[2]))
print("ready", flush=True)
sys.stdin.readline()
try:
    while True:
        ledger._charge(Cost(1.0, 0.0), Unit("add-remove"), uuid.uuid4().hex)
        print("released", flush=True)
except BudgetExceeded:
    pass
"""


def release(ledger, epsilon, delta=0.0, data=ROWS, compute=True, **terms):
    privacy = dsk.Privacy(epsilon, delta, ledger=ledger, **terms)
    return dsk.sketch(data, features=FEATURES, privacy=privacy, compute=compute)


def unreadable(block):
    raise OSError("row 17 holds 31337.5")


BROKEN = da.zeros((100, 2)).map_blocks(unreadable, meta=np.zeros((0, 0)))


@pytest.fixture
def ledger(tmp_path):
    return dsk.Ledger(tmp_path / "budget.json", 1.0)


def test_releases_add_up_and_outlive_the_object(ledger):
    names = [release(ledger, 0.1).privacy.release for _ in range(10)]
    again = dsk.Ledger(ledger.path)
    assert again.spent == pytest.approx((1.0, 0.0))
    assert again.remaining == pytest.approx((0.0, 0.0))
    assert [entry["release"] for entry in again._describe()["releases"]] == names
    with pytest.raises(ValueError, match="cannot be changed"):
        dsk.Ledger(ledger.path, 5.0)


@pytest.mark.parametrize("compute", [True, False])
@pytest.mark.parametrize("cost", [(1.01, 0.0), (0.1, 1e-9)])
def test_overspending_is_refused_before_reading(ledger, cost, compute):
    with pytest.raises(dsk.BudgetExceeded, match="overspend"):
        privacy = dsk.Privacy(*cost, norm=1, ledger=ledger)
        dsk.sketch(BROKEN, privacy=privacy, compute=compute)
    assert ledger.spent == (0.0, 0.0)


def test_a_failed_read_costs_nothing_and_quotes_nothing(ledger):
    with pytest.raises(OSError, match="withheld") as caught:
        release(ledger, 1.0, data=BROKEN)
    assert "31337" not in str(caught.value) and caught.value.__context__ is None
    assert ledger.spent == (0.0, 0.0)


@pytest.mark.parametrize("row_share", [1.0, 0.5])
def test_one_release_may_take_the_whole_budget(tmp_path, row_share):
    ledger = dsk.Ledger(tmp_path / "budget.json", 1.0, 1e-6)
    release(ledger, 1.0, 1e-6, row_share=row_share)
    assert ledger.spent == (1.0, 1e-6)
    with pytest.raises(dsk.BudgetExceeded):
        release(ledger, 0.01)


@pytest.mark.parametrize("largest", [0.1, 1.0])
def test_twenty_mixed_releases_against_dp_accounting(tmp_path, largest):
    ledger, releases = dsk.Ledger(tmp_path / "budget.json", 50, 1e-5), mixed_releases(0, largest)
    for epsilon, delta in releases:
        release(ledger, epsilon, delta)
    epsilon, delta = ledger.spent
    assert 1 <= epsilon / true_epsilon(releases, delta) <= 1.9


@pytest.mark.parametrize("budget", [(1.0, 1e-6), (2.0, 1e-5)])
def test_a_release_chosen_after_seeing_the_last_stays_within_the_budget(budget):
    assert 0.9 < adaptive_delta(budget) <= 1.001


def test_the_same_strategy_overspends_a_rule_for_fixed_sequences():
    def fixed(costs, budget):
        pure = sum(cost.epsilon for cost in costs if cost.mu is None)
        mu = np.linalg.norm([cost.mu for cost in costs if cost.mu])
        truthful = expit(pure)
        return budget[1] >= truthful * gaussian_delta(budget[0] - pure, mu) + (
            1 - truthful
        ) * gaussian_delta(budget[0] + pure, mu)

    assert adaptive_delta((1.0, 1e-6), fixed) > 1.5


def count_that_fit(ledger, *costs):
    for count, cost in enumerate(itertools.cycle(costs)):
        try:
            ledger._charge(dsk.Privacy(*cost)._cost, Unit("add-remove"), str(count))
        except dsk.BudgetExceeded:
            return count


@pytest.mark.parametrize(
    ("rule", "costs", "expected"),
    [
        (
            None,
            [(0.25, 1e-6)],
            int((get_sigma_gaussian(0.25, 1e-6) / get_sigma_gaussian(2, 1e-5)) ** 2),
        ),
        (None, [(0.25, 0.0)], 8),
        (None, [(1.0, 0.0), (1.0, 1e-6)], 2),
        (None, [(1.0, 1e-6), (1.0, 0.0)], 1),
        ("sum", [(1.0, 1e-6), (1.0, 0.0)], 2),
        ("sum", [(0.25, 1e-6)], 8),
        ("sum", [(0.01, 2e-6)], 5),
    ],
)
def test_how_many_releases_fit(tmp_path, rule, costs, expected):
    ledger = dsk.Ledger(tmp_path / "budget.json", 2.0, 1e-5, rule=rule)
    assert count_that_fit(ledger, *costs) == expected


def test_the_rule_is_fixed_with_the_file(tmp_path):
    path = dsk.Ledger(tmp_path / "budget.json", 2.0, rule="sum").path
    assert dsk.Ledger(path).rule == "sum"
    with pytest.raises(ValueError, match="rule cannot be changed"):
        dsk.Ledger(path, rule="auto")
    with pytest.raises(ValueError, match="rule"):
        dsk.Ledger(tmp_path / "other.json", 2.0, rule="tight")


def test_a_ledger_from_the_first_release_keeps_its_charges(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "saved" / "ledger-mixed.json", tmp_path)
    ledger = dsk.Ledger(path, 2.0, 1e-5)
    assert ledger.spent == (1.5, 2e-6)
    release(ledger, 0.5)
    assert dsk.Ledger(path).spent == (2.0, 2e-6) and len(ledger._describe()["releases"]) == 4
    with pytest.raises(dsk.BudgetExceeded):
        release(ledger, 0.01, 1e-7)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_charge_keeps_the_files_mode(ledger, mode):
    os.chmod(ledger.path, mode)
    release(ledger, 0.1)
    assert os.stat(ledger.path).st_mode & 0o777 == mode


def test_a_survey_is_charged_before_its_result_can_be_seen(ledger):
    lazy = dsk.sketch(ROWS, 1, privacy=dsk.Privacy(1.0, norm=5, ledger=ledger), compute=False)
    surveyed = ledger.spent[0]
    *survey, _, _ = lazy.compute().privacy.steps
    assert surveyed == pytest.approx(sum(step.share for step in survey)) and surveyed > 0
    assert ledger.spent == (1.0, 0.0) and len(ledger._describe()["releases"]) == 1


def test_two_kinds_of_neighbour_do_not_share_a_ledger(ledger):
    release(ledger, 0.1)
    with pytest.raises(ValueError, match="same neighbors"):
        release(ledger, 0.1, neighbors="replace")


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[: len(text) // 2],
        lambda text: text.replace('"epsilon": 0.5', '"epsilon": 0.1'),
        lambda text: "[1, 2]",
        lambda text: "{}",
    ],
)
def test_a_damaged_ledger_is_refused_and_left_alone(ledger, tmp_path, damage):
    release(ledger, 0.5)
    path = tmp_path / "budget.json"
    path.write_text(text := damage(path.read_text()))
    for use in (lambda: release(ledger, 0.1), lambda: dsk.Ledger(path, 1.0)):
        with pytest.raises(ValueError, match="damaged"):
            use()
    assert path.read_text() == text


def test_a_ledger_that_is_gone_or_swapped_is_refused(ledger):
    os.remove(ledger.path)
    with pytest.raises(ValueError, match="no ledger"):
        release(ledger, 0.1)
    dsk.Ledger(ledger.path, 1.0)
    with pytest.raises(ValueError, match="no longer"):
        release(ledger, 0.1)


def test_clones_and_pickles_charge_the_same_file(ledger, blobs):
    model = dsk.PCA(1, privacy=dsk.Privacy(0.4, norm=20, ledger=ledger))
    clone(model).fit(blobs[0])
    pickle.loads(pickle.dumps(model)).fit(blobs[0])
    assert ledger.spent == (0.8, 0.0)
    with pytest.raises(dsk.BudgetExceeded):
        model.fit(blobs[0])


def spenders(path, budget, count):
    command = [sys.executable, "-c", SPENDER, str(path), str(budget)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    started = [subprocess.Popen(command, **pipes) for _ in range(count)]
    assert all(process.stdout.readline() == "ready\n" for process in started)
    for process in started:
        print(file=process.stdin, flush=True)
    return started


@pytest.mark.slow
def test_racing_processes_spend_the_budget_exactly(tmp_path):
    started = spenders(tmp_path / "budget.json", 150, 3)
    assert sum(process.communicate()[0].count("released") for process in started) == 150
    assert dsk.Ledger(tmp_path / "budget.json").spent == (150, 0)


@pytest.mark.slow
def test_a_kill_loses_no_charge_and_leaves_no_lock(tmp_path):
    started, released = spenders(tmp_path / "budget.json", 1e6, 2), 0
    for process in started:
        released += process.stdout.readline().count("released")
        time.sleep(0.03)
        process.kill()
        with process:
            released += process.stdout.read().count("released")
    ledger = dsk.Ledger(tmp_path / "budget.json")
    assert 2 <= released <= ledger.spent[0] <= released + 2
    release(ledger, 1.0)


def test_a_lazy_sketch_is_one_release_however_it_is_computed(ledger):
    lazy = release(ledger, 0.6, data=da.from_array(ROWS, (30, 2)), compute=False)
    twins = copy.copy(lazy), copy.deepcopy(lazy), dask.persist(lazy)[0]
    assert ledger.spent == (0.0, 0.0)
    found = [*dask.compute(lazy, lazy), lazy.compute(), *dask.compute(*twins)]
    assert isinstance(found[0], dsk.Sketch) and all(one is found[0] for one in found)
    assert ledger.spent == (0.6, 0.0)
    with pytest.raises(TypeError, match="Compute it first"):
        pickle.dumps(lazy)


def test_lazy_sketches_cannot_overspend_together(ledger):
    first, second = (release(ledger, 0.6, compute=False) for _ in range(2))
    with pytest.raises(dsk.BudgetExceeded):
        dask.compute(first, second)
    with pytest.raises(dsk.BudgetExceeded):  # one of the two was released, and one never is
        first.compute(), second.compute()
    assert ledger.spent == (0.6, 0.0)


def test_on_a_cluster_the_driver_charges_and_adds_the_noise(ledger, client, monkeypatch):
    from dask_sketch.privacy import noise

    here, perturb = [], noise.perturb
    monkeypatch.setattr(noise, "perturb", lambda *a: here.append(1) or perturb(*a))
    data = da.from_array(ROWS, (30, 2))
    lazy = release(ledger, 0.25, data=data, compute=False)
    found = [dask.compute({"s": lazy})[0]["s"], dask.compute(lazy)[0]]
    assert found[0] is found[1]
    eager = dsk.sketch(data, 1, privacy=dsk.Privacy(0.5, norm=5, ledger=ledger))
    assert len(here) == len(found[0].privacy.steps) + len(eager.privacy.steps)
    assert ledger.spent == (0.75, 0.0)


def test_a_forked_process_cannot_release_a_lazy_sketch_again(ledger, monkeypatch):
    privacy = dsk.Privacy(0.1, norm=1, ledger=ledger)
    pending = dsk.sketch(np.eye(3), 1, privacy=privacy, compute=False)
    with monkeypatch.context() as forked:
        forked.setattr(os, "getpid", lambda: -1)
        for compute in (pending.compute, lambda: dask.compute(pending)):
            with pytest.raises(RuntimeError, match="released once"):
                compute()
    assert pending.compute().privacy.epsilon == 0.1


def test_a_map_with_no_proven_bound_is_refused_before_the_survey(ledger, rng):
    rows = rng.laplace(size=(200, 2))
    features = dsk.sketch(rows, 2, kind="quartic").features
    with pytest.raises(ValueError, match="no proven sensitivity"):
        dsk.sketch(rows, features=features, privacy=dsk.Privacy(0.1, norm=9, ledger=ledger))
    assert ledger.spent == (0.0, 0.0)
