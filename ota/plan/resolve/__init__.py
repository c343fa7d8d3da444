"""From the keys of a [[ue]] to its allocation, ports, precoder and PTRS."""
