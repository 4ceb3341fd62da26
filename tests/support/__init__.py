"""References, generators and stand-ins for the tests, which the benchmarks borrow."""

from pathlib import Path

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent
