"""The paper's method: one noiseless trajectory, fitted to a window of samples.

y -> window -> sanity check -> phi -> tracker (W, b, eta) -> decoder -> estimate and bound
"""
