"""Notes, pool, schedule, layouts and extractors. Nothing here knows a server."""
