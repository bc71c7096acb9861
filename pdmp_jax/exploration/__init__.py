"""Searches of the density: for a start, for modes and their masses, for a way to infinity."""
