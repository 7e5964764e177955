"""The best density: mixtures of several sizes, fitted to folds of the data and then stacked."""
