"""The linear model, its margins, and how parameters move them."""
