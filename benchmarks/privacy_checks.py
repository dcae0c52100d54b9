"""The tables of docs/privacy-proofs.md: the tests' checks of the privacy claims, at full size."""

from dataclasses import replace
from itertools import product
from unittest import mock

import dask_sketch as dsk
from benchmarks.datasets import gaussians
from benchmarks.harness import publish
from dask_sketch.privacy import noise
from dask_sketch.privacy.accounting import gaussian_mu, total
from dask_sketch.sketching import private
from tests.privacy.checks import (
    STEPS,
    adaptive_delta,
    audit,
    audit_scan,
    mixed_releases,
    noise_to_signal,
    true_epsilon,
)


def _audits(trials: int = 3000) -> list[list[str]]:
    perturb, lines = noise.perturb, []
    quarter = mock.patch.object(noise, "perturb", lambda x, scale, law: perturb(x, scale / 4, law))
    uncapped = mock.patch.object(private, "capped", lambda rows, *_: replace(rows, persons=None))
    laws = (0.0, "add-remove"), (0.01, "replace")
    for kind, max_rows, (delta, neighbors) in product(("fourier", "cells"), (None, 2), laws):
        terms = {"neighbors": neighbors, "groups": range(trials), "max_rows": max_rows}
        privacy = dsk.Privacy(1.0, delta, **terms)
        found = [audit(privacy, trials, kind)]
        with uncapped if max_rows else quarter:
            found.append(audit(privacy, trials, kind))
        fault = "no cap" if max_rows else "a quarter of the noise"
        lines.append(
            [kind, privacy._unit, f"{delta:g}", f"{found[0]:.2f}", f"{found[1]:.2f} ({fault})"]
        )
    privacy = dsk.Privacy(1.0, groups=range(trials), max_rows=2, max_weight=1)
    found = [audit(privacy, trials, route=STEPS)]
    with uncapped:
        found.append(audit(privacy, trials, route=STEPS))
    kind = "fourier, of a dask frame"
    lines.append([kind, privacy._unit, "0", f"{found[0]:.2f}", f"{found[1]:.2f} (no cap)"])
    found = [audit_scan(trials)]
    with mock.patch.object(noise, "perturb", lambda x, scale, law: perturb(x, scale / 6, law)):
        found.append(audit_scan(trials))
    with_fault = f"{found[1]:.2f} (a sixth of the noise)"
    lines.append(["a scan", "one row added or removed", "0.01", f"{found[0]:.2f}", with_fault])
    found = [audit_scan(trials, max_rows=2)]
    with uncapped:
        found.append(audit_scan(trials, max_rows=2))
    with_fault = f"{found[1]:.2f} (no cap)"
    lines.append(["a scan", "one person added or removed", "0.01", f"{found[0]:.2f}", with_fault])
    return lines


def main() -> None:
    from dp_accounting import get_sigma_gaussian

    budgets = product((0.01, 0.1, 1.0, 10.0), (1e-12, 1e-6, 1e-2))
    gap = max(abs(get_sigma_gaussian(*budget) * gaussian_mu(*budget) - 1) for budget in budgets)
    totals = []
    for seed, largest in product(range(3), (0.1, 0.5, 1.0)):
        releases = mixed_releases(seed, largest)
        epsilon, delta = total([dsk.Privacy(*cost)._cost for cost in releases], (100, 1e-5))
        totals.append(epsilon / true_epsilon(releases, delta))
    rows, ratios = gaussians(10_000, 4, 5, seed=0), []
    masks = [(None, "block"), (32, "block"), (32, "uniform"), (32, "bernoulli")]
    for delta, share, mask in product((0.0, 1e-6), (1.0, 0.5), masks):
        measured, lemma = noise_to_signal(rows, dsk.Privacy(1.0, delta, row_share=share), *mask, 20)
        ratios.append(measured / lemma)

    def span(values: list[float]) -> str:
        return f"{min(values):.3f} to {max(values):.3f}"

    adaptive = [adaptive_delta(budget) for budget in ((1.0, 1e-6), (2.0, 1e-5))]
    lines = [
        ["Gaussian noise scale against dp-accounting: largest gap", f"{gap:.0e}"],
        ["Ledger's ε for 20 mixed releases, over that of a fixed sequence (9 mixes)", span(totals)],
        ["δ reached by choosing a release after seeing one, over the budget's", span(adaptive)],
        ["Noise-to-signal ratio over that of lemma 9.1 (16 settings)", span(ratios)],
    ]
    publish("docs/privacy-proofs.md", "privacy-checks", ["Check", "Measured"], lines)
    header = ["Sketch", "Hides", "δ", "ε found", "ε found with a fault"]
    publish("docs/privacy-proofs.md", "privacy-audits", header, _audits())


if __name__ == "__main__":
    main()
