"""Land-cover maps, as rasters or polygons."""
