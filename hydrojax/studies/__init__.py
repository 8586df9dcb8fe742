"""Jobs built on the simulator."""
