"""All that knows the insides of JAX or XLA."""
