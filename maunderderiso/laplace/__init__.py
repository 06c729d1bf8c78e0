"""The integrals: along a chain, by a yearly sweep, and over any sparse Hessian."""
