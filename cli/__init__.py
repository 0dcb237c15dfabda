"""The `orthofit` command."""
