"""The engine for fixed closures: descent on a merit function, or direct Newton steps."""
