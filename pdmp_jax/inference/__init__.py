"""Running the engine: `build`, `sample` and `skeleton`, with warm-up, results and devices."""
