"""What one optimum gives: the Fit, its states, simulations, replays, futures and steady state."""
