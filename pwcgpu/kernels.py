"""Kernels: the weight of a pair, from its distance in sequence or in input value."""

from ._functional.kernels import Adjacent, Aligned, Global, Hard, Soft

__all__ = ["Adjacent", "Aligned", "Global", "Hard", "Soft"]
