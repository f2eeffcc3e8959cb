"""The parts of a primal-dual step on minibatches."""
