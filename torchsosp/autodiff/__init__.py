"""The only place that calls the closure or autograd."""
