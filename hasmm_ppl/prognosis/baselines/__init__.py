"""The methods that the paper compares with, and gradient boosting."""
