"""The checkpoint format, its migrations, old pickles and distributed checkpoints."""
