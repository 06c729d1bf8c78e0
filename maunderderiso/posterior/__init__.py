"""Drawing from a posterior, for any model: NUTS on the marginal likelihood."""
