"""The master. Internal: use it through `orthofit master` and the REST API."""
