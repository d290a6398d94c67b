"""The default method: smooth fields under a learnt prior, and a fourth-order scheme."""
