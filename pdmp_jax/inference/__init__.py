"""The entry points: `sample`, `build` and `skeleton`."""
