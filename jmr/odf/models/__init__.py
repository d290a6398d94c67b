"""How a signal follows from an ODF or a tensor, and the responses that this needs."""
