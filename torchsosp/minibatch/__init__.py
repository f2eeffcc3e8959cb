"""The engine for closures that draw a new batch each step. `engine.py` runs its stages."""
