"""Worst ESS per second, beside the peers. Needs the [benchmark] extra."""
