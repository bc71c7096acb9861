"""The paper's experiments: `python -m experiments.paper`."""

from experiments.paper.run import main
from experiments.paper.setting import exact_inside

__all__ = ["exact_inside", "main"]
