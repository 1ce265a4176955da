"""The cpt command."""
