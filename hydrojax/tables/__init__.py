"""Tables, read as loggers and spreadsheets save them, and written."""
