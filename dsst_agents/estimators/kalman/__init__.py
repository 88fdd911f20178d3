"""A secure estimator for plants with process noise: a bank of Kalman filters at every node.

    samples -> streams (flooded to all) -> bank (tests, decoder) -> bound
                                        -> fresh samples         -> estimate

docs/kalman.md derives it. The equation numbers in this package are that page's.
"""
