"""The rigid model: Runge-Kutta stages, step sizes, ramps and events."""
