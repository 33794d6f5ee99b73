"""The linear algebra behind the two Gaussian families. Start at `solvers`."""
