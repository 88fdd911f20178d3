"""`dsst fit`: from a clean log to a scenario. docs/fitting.md describes the method.

log -> ticks -> subspace estimate -> maximum likelihood -> order -> calibration -> detector
"""
