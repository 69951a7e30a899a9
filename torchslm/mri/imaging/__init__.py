"""Transforms, filters and measures on images and k-space, which know nothing of scans."""
