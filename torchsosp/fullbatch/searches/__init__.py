"""The ways to find a step that lowers the merit function."""
