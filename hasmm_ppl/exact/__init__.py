"""Mesh, forward pass, reverse pass, path sampler, risk and monitor."""

__all__: list[str] = []
