"""Explaining why the readings do not fit the model: an attack, or a wrong model or noise level.

It runs at the monitor or on a recording, and nothing of it reaches a node. It uses neither the true
state nor who was spoofed, so it treats a simulation like a real plant. See docs/diagnosis.md.
"""
