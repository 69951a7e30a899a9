"""The speed benchmark, which writes docs/speed.md. Each module makes one section."""
