"""Measurements that users make on their own machines and data."""
