"""Warm-up: one loop over windows, and the adapters that learn from each."""
