"""Tables, plots and trace pages, made from run folders alone."""
