"""From the start that the user gave to tuned chains in the bulk."""
