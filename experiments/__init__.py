"""Worked examples, the paper's figures and the benchmarks. Run each with `python -m`."""
