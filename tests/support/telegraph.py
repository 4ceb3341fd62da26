"""Random two-level records as a laboratory's electronics would deliver them.

Nothing here is shared with the product or its simulator. The jumps happen in continuous time. White
noise is added, both go through an analogue low-pass filter, and the result is sampled.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal

MOST_SAMPLES = 4_000_000
FILTER_FAMILIES = ("rc", "bessel", "butterworth")
DRIFTS = ("none", "ramp", "sine", "random walk")


@dataclass(frozen=True)
class Recipe:
    """Times are in samples, and the two levels are +1 (the usual one) and -1.

    Attributes:
        tau: Var(mean of n samples) * n, for long n.
        rate_up: The rate of leaving the usual level; `rate_down` is that of returning.
        filter_width: One over the filter's two-sided noise bandwidth. For one pole, that is twice
            its time constant.
        filters_signal: False if only the noise is filtered, as when it comes from a later stage.
        drift_size: The drift from its lowest to its highest point.
    """

    samples: int
    tau: float
    rate_up: float
    rate_down: float
    family: str = "rc"
    poles: int = 1
    filter_width: float = 0.5
    filters_signal: bool = True
    drift: str = "none"
    drift_size: float = 0.0
    is_complex: bool = False


@dataclass(frozen=True, eq=False)
class Record:
    """The `samples` are the signal plus an offset, times `gain`.

    Attributes:
        share_away: Of the time that was spent away from the usual level.
    """

    samples: np.ndarray
    gain: complex
    jump_times: np.ndarray
    share_away: float


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_recipe(rng: np.random.Generator, most_samples: int = MOST_SAMPLES) -> Recipe:
    tau = log_uniform(rng, 0.1, 30)
    filter_width = log_uniform(rng, 0.5, max(8, 4 * tau))
    # A spell can be seen only if it outlasts the noise, the filter and the sampling.
    shortest_visible = max(4 * tau, 2 * filter_width, 1)
    short_dwell = shortest_visible * log_uniform(rng, 3, 60)
    long_dwell = short_dwell * log_uniform(rng, 1, 1000)
    # A record of bounded length must still hold 15 spells on each level.
    short_dwell *= min(1, most_samples / (15 * (short_dwell + long_dwell)))
    if short_dwell < 3 * shortest_visible:
        return random_recipe(rng, most_samples)
    long_dwell = min(long_dwell, most_samples / 15 - short_dwell)
    spells = log_uniform(rng, 20, 1000)
    return Recipe(
        samples=int(np.clip(spells * (short_dwell + long_dwell), 5000, most_samples)),
        tau=tau,
        rate_up=1 / long_dwell,
        rate_down=1 / short_dwell,
        family=str(rng.choice(FILTER_FAMILIES)),
        poles=int(rng.integers(1, 7)),
        filter_width=filter_width,
        filters_signal=bool(rng.random() < 0.8),
        drift=str(rng.choice(DRIFTS)),
        drift_size=rng.uniform(0.1, 1.2),
        is_complex=bool(rng.random() < 0.25),
    )


def record(recipe: Recipe, rng: np.random.Generator) -> Record:
    jump_times = random_jump_times(recipe.rate_up, recipe.rate_down, recipe.samples, rng)
    samples = filtered_levels(recipe, jump_times) + filtered_noise(recipe, rng)
    samples += _drift(recipe, rng)
    gain = log_uniform(rng, 1e-4, 1e3) * rng.choice([-1, 1])
    if recipe.is_complex:
        samples = samples + 1j * filtered_noise(recipe, rng)
        gain *= np.exp(2j * np.pi * rng.random())
    dwells = np.diff(jump_times, prepend=0, append=recipe.samples)
    share_away = dwells[1::2].sum() / recipe.samples
    return Record(gain * (samples + rng.normal(0, 10)), gain, jump_times, share_away)


def random_jump_times(
    rate_up: float, rate_down: float, duration: float, rng: np.random.Generator
) -> np.ndarray:
    """Of a signal that starts on its usual level."""
    enough = int(2 * duration * min(rate_up, rate_down)) + 100
    dwells = rng.exponential([1 / rate_up, 1 / rate_down], (enough, 2))
    times = np.cumsum(dwells)
    return times[times < duration]


def filtered_levels(recipe: Recipe, jump_times: np.ndarray) -> np.ndarray:
    steps = _steps_in_a_sample(recipe)
    corners = np.concatenate([[0], jump_times, [recipe.samples]])
    is_away = np.arange(len(corners) - 1) % 2
    time_away = np.concatenate([[0], np.cumsum(is_away * np.diff(corners))])
    grid = np.arange(recipe.samples * steps + 1) / steps
    share_away = np.diff(np.interp(grid, corners, time_away)) * steps
    if recipe.filters_signal:
        share_away = signal.sosfilt(_filter(recipe), share_away)
    return 1 - 2 * share_away[steps - 1 :: steps]


def filtered_noise(recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    steps = _steps_in_a_sample(recipe)
    sections = _filter(recipe)
    # Sampling folds fast noise down, so the samples' density is summed from the impulse response.
    response = _impulse_response(sections, recipe.filter_width * steps)
    density = sum(response[phase::steps].sum() ** 2 for phase in range(steps))
    white = rng.standard_normal(recipe.samples * steps + len(response))
    noise = signal.sosfilt(sections, white)[len(response) :: steps]
    return noise * math.sqrt(recipe.tau / density)


def _steps_in_a_sample(recipe: Recipe) -> int:
    return math.ceil(4 / recipe.filter_width)


def _impulse_response(sections: np.ndarray, width: float) -> np.ndarray:
    return signal.sosfilt(sections, signal.unit_impulse(int(40 * width)))


def _filter(recipe: Recipe) -> np.ndarray:
    """Second-order sections on the fine grid, with the corner that gives the wanted width."""
    width = recipe.filter_width * _steps_in_a_sample(recipe)
    corner = 1 / width  # in units of the Nyquist frequency
    for _ in range(8):
        if recipe.family == "rc":
            memory = math.exp(-math.pi * corner)
            sections = np.tile([1 - memory, 0, 0, 1, -memory, 0], (recipe.poles, 1))
        elif recipe.family == "bessel":
            sections = signal.bessel(recipe.poles, corner, norm="mag", output="sos")
        else:
            sections = signal.butter(recipe.poles, corner, output="sos")
        corner /= width * np.sum(_impulse_response(sections, width) ** 2)
    return sections


def _drift(recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    time = np.linspace(0, 1, recipe.samples)
    if recipe.drift == "ramp":
        shape = time
    elif recipe.drift == "sine":
        shape = np.sin(2 * np.pi * (rng.uniform(0.5, 3) * time + rng.random()))
    elif recipe.drift == "random walk":
        shape = np.cumsum(rng.standard_normal(recipe.samples))
    else:
        return np.zeros(recipe.samples)
    return recipe.drift_size * (shape - shape.mean()) / np.ptp(shape)
