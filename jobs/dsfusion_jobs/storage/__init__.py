"""Paths on any file system, folders that are published whole, and the leases that guard them."""
