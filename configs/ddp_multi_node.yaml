# For several GPUs a node: exact inside each node, compressed between nodes.
bits: 4.0
exchange: hierarchical
