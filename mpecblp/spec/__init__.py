"""What the user declares: data, model, method and the model file."""
