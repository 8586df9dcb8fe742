"""Networks from other libraries: the file that each saves, mended from what the model holds."""
