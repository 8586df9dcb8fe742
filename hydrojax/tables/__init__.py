"""CSV files and pandas frames, read as loggers and spreadsheets save them, and written."""
