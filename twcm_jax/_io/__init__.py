"""Reading data and saving models."""
