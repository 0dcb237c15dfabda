"""The worker. Internal: use it through `orthofit worker`."""
