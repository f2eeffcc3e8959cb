"""Newton steps on the optimality conditions, with factored derivatives."""
