"""Linear algebra on single host matrices. Only this package touches a sparse library's objects."""
