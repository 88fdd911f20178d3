"""Decentralized secure state-tracking, after Mao and Tabuada."""
