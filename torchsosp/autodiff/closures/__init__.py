"""Calling the user's closure, as often as a step needs, with the effects of one call."""
