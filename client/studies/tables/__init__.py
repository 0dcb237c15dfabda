"""What both kinds of study ask of an owner's table: its fingerprint."""
