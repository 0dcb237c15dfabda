"""What owner, master and worker share."""
