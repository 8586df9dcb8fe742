"""One instant: Newton's method, the choice of modes, the Jacobian, and steady flows."""
