"""When the next thing happens: hit times, exact bounce times and bounds for thinning.

The engine picks one part for the surfaces and one for the bounces when it is traced. Each keeps
its own small carry, and `parts` gives the interface that they share.
"""
