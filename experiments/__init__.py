"""The paper's experiments. Internal: run them with `orthofit experiment`."""
