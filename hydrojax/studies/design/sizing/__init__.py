"""`size_pipes`: the cheapest sizes from a catalogue that keep within limits."""
