"""From the server's counts to FLOPs, totals and warnings."""
