"""What every estimator's design step needs: detectability, the graph, and the common `check`."""
