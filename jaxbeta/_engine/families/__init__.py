"""The distributions of a response, each as a function of its linear predictors."""
