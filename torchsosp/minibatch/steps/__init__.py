"""The gradient of the Lagrangian in, a move for each tensor out."""
