"""Point sets in one call."""

from .samplers import Sample, blue_noise, stipple

Record = Sample.Record  # pickles of format 1 look for all of these here

__all__ = ["Record", "Sample", "blue_noise", "stipple"]
