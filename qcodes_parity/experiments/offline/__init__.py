"""Tracking samples that were saved: `replay` for two parities, and `jumps` for one signal."""
