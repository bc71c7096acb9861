"""Pure steps: the plan, the state, the event loop and the adjustment."""
