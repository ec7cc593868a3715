"""What `weight_bits` saves and costs: bytes, loss, memory and time. See docs/weights.md."""
