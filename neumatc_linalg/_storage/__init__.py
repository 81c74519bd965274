"""Models between processes: the cache directory, and pickles. docs/formats.md describes them."""
