"""Tracking samples that were saved."""
