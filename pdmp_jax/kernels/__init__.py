"""Pure steps: the event loop, the moves of a sweep, and tempering. None of them adapts."""
