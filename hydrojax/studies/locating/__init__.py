"""Where the leak or the shut valve is, and where the next logger should go."""
