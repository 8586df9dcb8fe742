"""Networks from other libraries, by way of the file that each can write."""
