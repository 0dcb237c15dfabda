"""The release's number. The package's metadata, `--version` and `status` all take it from here."""

VERSION = "0.2.0"
