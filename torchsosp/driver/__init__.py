"""What the optimizer classes share: torch's conventions, `step`, the loop and `solve`."""
