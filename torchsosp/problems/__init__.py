"""Test problems shared by the tests, examples and scripts. Not part of the public interface."""
