"""Densities of the observations within a stay, and their gradients."""
