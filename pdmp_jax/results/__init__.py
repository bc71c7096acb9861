"""What a run returns: draws, diagnostics, saved states and paths."""
