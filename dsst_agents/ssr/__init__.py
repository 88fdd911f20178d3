"""Secure state reconstruction: find x from blocks w_g = T_g x, of which at most s lie."""
