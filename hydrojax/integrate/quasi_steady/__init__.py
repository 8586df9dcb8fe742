"""The quasi-steady model: steady flows from event to event."""
