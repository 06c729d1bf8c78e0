"""The integrals: the state-space sweep, and the general one behind `marginalize`."""
