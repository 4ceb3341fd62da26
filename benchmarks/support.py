"""Lets a benchmark import `support.references` and the like, which lie in tests/support."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1] / "tests" / "support")]
