"""Checks that tell a right sampler, filter or fit from a wrong one."""

from hasmm_ppl.checks.results import combine_results, describe_result, load_result, save_result

__all__ = ["combine_results", "describe_result", "load_result", "save_result"]
