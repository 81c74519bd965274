"""Models between processes: the cache directory, and pickles. docs/cache.md has the formats."""
