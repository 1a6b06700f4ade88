"""Named and random problems, which the tests and the benchmarks share."""
