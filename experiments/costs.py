"""A short name for `python -m experiments.benchmark.costs`."""

from experiments.benchmark.costs import main

if __name__ == "__main__":
    main()
