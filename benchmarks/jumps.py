"""`jumps` on random records of telegraph.py, beside hmmlearn and a plain threshold.

Neither peer can choose its averaging or its quadrature, so each is given the true quadrature. Each
runs once on the samples, as a first script would, and once on means whose length is chosen from the
true tau and filter, as an expert might in the end.
"""

import argparse
import logging
import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from hmmlearn.hmm import GaussianHMM
from tabulate import tabulate

from qcodes_parity.errors import FitError
from qcodes_parity.experiments import jumps
from support.telegraph import Recipe, random_recipe, record

# tau, rate_up and rate_down, and their standard errors; all NaN where a method gives no answer.
Estimate = tuple[np.ndarray, np.ndarray]
NO_ANSWER = (np.full(3, math.nan), np.full(3, math.nan))
# Seeds below this were used in development.
FIRST_SEED = 200_000
HMMLEARN_ITERATIONS = 20


def by_the_product(samples: np.ndarray, recipe: Recipe) -> Estimate:
    try:
        found = jumps(samples, dt=1)
    except FitError:
        return NO_ANSWER
    values = [found.tau, found.rate_up, found.rate_down]
    return np.array(values), np.array([found.tau_error, found.rate_up_error, found.rate_down_error])


def by_threshold(values: np.ndarray) -> Estimate:
    """Cut halfway between the means of the two sides, and count the crossings."""
    threshold = np.mean(np.quantile(values, [0.0002, 0.9998]))
    for _ in range(5):
        is_high = values > threshold
        threshold = (values[is_high].mean() + values[~is_high].mean()) / 2
    levels = np.array([values[~is_high].mean(), values[is_high].mean()])
    variance = np.var(values - levels[is_high.astype(int)])
    times = np.bincount(is_high, minlength=2)
    return with_counting_errors(levels, variance, times, np.count_nonzero(np.diff(is_high)) / 2)


def by_hmmlearn(values: np.ndarray) -> Estimate:
    """Start from the median and the furthest value, since k-means misses a rare level."""
    values = (values - np.median(values)) / values.std()
    model = GaussianHMM(
        2, "tied", n_iter=HMMLEARN_ITERATIONS, tol=0.05, init_params="", implementation="scaling"
    )
    model.n_features = 1
    model.startprob_ = np.full(2, 0.5)
    model.transmat_ = np.array([[0.99, 0.01], [0.05, 0.95]])
    model.means_ = np.array([[0.0], [0.7 * values[abs(values).argmax()]]])
    model.covars_ = np.array([[1.0]])
    try:
        model.fit(values[:, None])
    except ValueError:
        return NO_ANSWER
    times = model.get_stationary_distribution() * len(values)
    spells = times[0] * model.transmat_[0, 1]
    return with_counting_errors(model.means_[:, 0], model.covars_[0, 0, 0], times, spells)


def with_counting_errors(
    levels: np.ndarray, variance: float, times: np.ndarray, spells: float
) -> Estimate:
    tau = 4 * variance / np.ptp(levels) ** 2
    values = np.r_[tau, np.sort(spells / times)]
    tau_error = math.sqrt(2 / times.sum() + np.sum(tau / times))
    return values, values * [tau_error, spells**-0.5, spells**-0.5]


def by_a_peer(
    peer: Callable[[np.ndarray], Estimate], averages: bool, samples: np.ndarray, recipe: Recipe
) -> Estimate:
    size = math.ceil(max(6 * recipe.tau, 2 * recipe.filter_width)) if averages else 1
    means = samples[: len(samples) // size * size].reshape(-1, size).mean(axis=1)
    with np.errstate(all="ignore"):
        values, errors = peer(means)
    scales = np.array([size, 1 / size, 1 / size])
    return values * scales, errors * scales


METHODS = {
    "jumps": by_the_product,
    "hmmlearn, on the samples": partial(by_a_peer, by_hmmlearn, False),
    "hmmlearn, told the averaging": partial(by_a_peer, by_hmmlearn, True),
    "threshold, on the samples": partial(by_a_peer, by_threshold, False),
    "threshold, told the averaging": partial(by_a_peer, by_threshold, True),
}


def trial(seed: int, names: list[str]) -> dict[str, np.ndarray]:
    """For each method: its values over the truth, its errors over the truth, and its time."""
    rng = np.random.default_rng(seed)
    recipe = random_recipe(rng)
    made = record(recipe, rng)
    truth = np.array([recipe.tau, recipe.rate_up, recipe.rate_down])
    if made.share_away > 0.5:  # "up" leaves the level on which this record spent most time
        truth = truth[[0, 2, 1]]
    rows = {}
    for name in names:
        samples = made.samples if name == "jumps" else (made.samples / made.gain).real
        began = time.process_time()
        values, errors = METHODS[name](samples, recipe)
        rows[name] = np.r_[values / truth, errors / truth, time.process_time() - began]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    names = ["jumps"] if options.no_peers else list(METHODS)
    trial(0, ["jumps"])  # compiles the kernels

    seeds = range(options.first_seed, options.first_seed + options.records)
    trials = [trial(seed, names) for seed in seeds]
    our_seconds = sum(rows["jumps"][-1] for rows in trials)
    table = []
    for name in names:
        rows = np.array([each[name] for each in trials])
        is_fitted = np.isfinite(rows[:, :3]).all(axis=1)
        misses = abs(rows[is_fitted, :3] - 1)
        errors = rows[is_fitted, 3:6]
        is_wrong = np.any((misses > 0.25) & (misses > 5 * errors), axis=1)
        table.append(
            [
                name,
                is_fitted.sum(),
                ", ".join(f"{100 * share:.0f}" for share in (misses < 1.96 * errors).mean(axis=0)),
                ", ".join(f"{100 * miss:.1f}" for miss in np.median(misses, axis=0)),
                is_wrong.sum(),
                f"{rows[:, -1].sum() / our_seconds:.2g}",
            ]
        )
        if name == "jumps":
            print("seeds refused:", np.array(seeds)[~is_fitted].tolist())
            print("seeds wrong:", np.array(seeds)[is_fitted][is_wrong].tolist())
    print(f"{len(trials)} records; jumps took {our_seconds / len(trials):.2f} s for each")
    print("Triples are for tau, rate_up and rate_down. Wrong is off by both 25 % and 5 errors.")
    headers = ["", "fitted", "covered (%)", "median miss (%)", "wrong", "time over jumps'"]
    print(tabulate(table, headers, disable_numparse=True))


if __name__ == "__main__":
    main()
