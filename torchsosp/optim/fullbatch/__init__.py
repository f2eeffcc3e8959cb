"""The parts of the default methods for a closure that is the same at each step."""
