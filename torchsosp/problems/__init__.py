"""The data and models that the examples import. Test problems live with the benchmarks."""
