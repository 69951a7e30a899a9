"""The one record of a scan, and batches of them."""
