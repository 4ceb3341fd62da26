"""Logical errors under each thing that real signals add, beside a filter that is told the truth."""

import argparse

import numpy as np

from support.effects import EFFECTS, logical_errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name, effect in EFFECTS.items():
        lost = logical_errors(effect, arguments.shots, arguments.seed)
        truth = lost.pop("truth")
        print(f"{name:30} told the truth {truth.sum():5}", end="")
        for tracker, errors in lost.items():
            ratio = errors.sum() / truth.sum()
            spread = np.sqrt(np.sum((errors - ratio * truth) ** 2)) / truth.sum()
            print(f"   {tracker} {ratio:.3f} +/- {spread:.3f}", end="")
        print(flush=True)


if __name__ == "__main__":
    main()
