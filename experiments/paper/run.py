"""Redraw the five figures of Chevallier, Power, Wang and Fearnhead (2021), and measure its claims.

The paper states no settings. Here the Gaussian in the cube has variance 1, every sampler refreshes
fully at rate 0.2, and every chain starts from an exact draw.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from experiments import common
from experiments.benchmark import measure
from experiments.paper.claims import efficiency, table
from experiments.paper.figures import draw_figures
from experiments.paper.setting import KERNELS, SAMPLERS, jump, wall


def main(arguments: list[str] | None = None) -> list[dict]:
    """Returns the rows of the table."""
    parser = common.parser(__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a rough table, in at most ten dimensions"
    )
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 10, 100])
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    options = parser.parse_args(arguments)
    largest = max(options.dimensions)
    sizes = (wall, min(10, largest) if options.quick else largest), (jump, min(10, largest))
    jobs = [
        (*pair, name, kernel) for pair in sizes for name in options.samplers for kernel in KERNELS
    ]
    if options.quick:
        # Compiling is most of a quick run, so it is done lightly and on two cores.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        draw_figures(options, pool.map)
        if options.quick:
            rows = list(pool.map(partial(efficiency, seeds=2, patience=1), jobs))
    if not options.quick:
        measure.use_one_core()
        rows = [efficiency(job, seeds=3, patience=25) for job in jobs]
    (options.out / "table.md").write_text(table(rows) + "\n", encoding="utf-8")
    print(table(rows))
    return rows
