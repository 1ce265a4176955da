"""Notes, pool, schedule and layouts. Nothing here knows a server."""
