"""Bridges to other libraries. Import the module for each: `deepinv`, `fastmri` or `mrpro`."""
