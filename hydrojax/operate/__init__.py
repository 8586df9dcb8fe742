"""Controls, rules and schedules: what links are told to do."""
