"""What every estimator's design step shares: detectability, graph analysis and `check`."""
