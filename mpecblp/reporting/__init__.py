"""Tables, plots, reports and saved fits."""
