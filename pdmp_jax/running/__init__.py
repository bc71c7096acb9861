"""Chains over cores and devices, in blocks, with progress and Ctrl-C."""
