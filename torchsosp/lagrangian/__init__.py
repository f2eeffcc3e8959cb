"""Merit functions, and the rules for multipliers and penalties."""
