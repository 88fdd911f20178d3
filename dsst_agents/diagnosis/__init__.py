"""Why the readings do not fit, from the readings and the declared model alone.

It runs at the monitor or on a recording, and nothing of it reaches a node. It uses neither the true
state nor who was spoofed, so it says the same of a simulation as of a real plant.
docs/diagnosis.md has the method.
"""
