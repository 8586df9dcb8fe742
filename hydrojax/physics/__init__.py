"""The laws of links, tanks and outflows, and the residual that joins them: pure functions."""
