"""What studies return, and how it is read: by key, by path, over a sweep, in xarray and as panels. No solver loads."""
