"""The cache directory, which keeps surrogates between processes. docs/cache.md has its format."""
